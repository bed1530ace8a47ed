"""Scores the recordings of both paths against the source's."""

import re
import subprocess
from collections import Counter
from pathlib import Path

ROW = "{:<8}{:>24}{:>24}{:>8}\n"


def compare(folder: Path, datagrams: Counter[str]) -> str:
    source = folder / "source.ts"
    sent_frames = frames(source)
    table = ROW.format("path", "datagrams lost", "frames damaged", "SSIM")
    for path in ("direct", "tunnel"):
        recording = folder / f"{path}.ts"
        table += ROW.format(
            path,
            share(datagrams["source"] - datagrams[path], datagrams["source"]),
            share(len(sent_frames - frames(recording)), len(sent_frames)),
            similarity(source, recording),
        )
    return table


def share(part: int, whole: int) -> str:
    return f"{part} of {whole} ({part / whole:.1%})"


def frames(recording: Path) -> set[tuple[str, str]]:
    """The time and the checksum of every picture that can be decoded."""
    listing = ffmpeg("-i", recording, "-fps_mode", "passthrough", "-f", "framemd5", "-").stdout
    rows = [line.split(",") for line in listing.splitlines() if not line.startswith("#")]
    return {(time.strip(), checksum) for _, _, time, _, _, checksum in rows}


def similarity(source: Path, recording: Path) -> str:
    """Mean SSIM. The last picture stands in for a missing one, as it does in a player."""
    log = ffmpeg("-i", source, "-i", recording, "-lavfi", "ssim", "-f", "null", "-").stderr
    found = re.search(r"SSIM .* All:([\d.]+)", log)
    return f"{float(found[1]):.4f}" if found else "none"


def ffmpeg(*arguments: str | Path) -> subprocess.CompletedProcess[str]:
    """A badly damaged recording makes ffmpeg fail, and is scored by what was decoded."""
    # -copyts keeps the source's times, so that a missing frame does not shift the rest.
    command = ["ffmpeg", "-nostdin", "-nostats", "-copyts", *arguments]
    return subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)

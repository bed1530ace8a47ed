"""Compares recordings with their clip frame by frame, and draws one frame of each."""

import subprocess
from statistics import mode

import numpy as np
from matplotlib.figure import Figure

FFMPEG = ("ffmpeg", "-nostdin", "-loglevel", "error")
WIDTH, HEIGHT = 480, 270


def decode(video, *options):
    """Damage can make ffmpeg fail, so a video is judged by what was decoded."""
    command = [*FFMPEG, "-threads", "1", "-i", video, "-fps_mode", "passthrough", *options, "-"]
    return subprocess.run(command, capture_output=True, check=False).stdout


def checksums(video):
    """Return the time, in frames, and the checksum of each picture."""
    lines = decode(video, "-f", "framemd5").decode().splitlines()
    rows = [line.split(",") for line in lines if not line.startswith("#")]
    return [(int(time), checksum) for _, _, time, _, _, checksum in rows]


def pictures(video, places):
    """Return these pictures, which are counted in the order of decoding."""
    raw = decode(video, "-f", "rawvideo", "-pix_fmt", "rgb24")
    return np.frombuffer(raw, np.uint8).reshape(-1, HEIGHT, WIDTH, 3)[places]


class Recording:
    def __init__(self, path, clip):
        self.path = path
        numbers = {checksum: number for number, (_, checksum) in enumerate(checksums(clip))}
        rows = checksums(path)
        self.damaged = set(numbers.values()) - {numbers.get(checksum) for _, checksum in rows}
        self.length = len(numbers)
        # A recording counts time from its own start, so intact frames tell how it lines up.
        shifts = [numbers[checksum] - time for time, checksum in rows if checksum in numbers]
        shift = mode(shifts or [0])
        self.places = {time + shift: place for place, (time, _) in enumerate(rows)}

    def pictures(self, numbers):
        return pictures(self.path, [self.places[number] for number in numbers])


def draw(bare, tunnel, clip, output):
    """Of the frames that only the bare path damaged, draw the one with the median error."""
    numbers = sorted((bare.damaged - tunnel.damaged) & bare.places.keys())
    if not numbers:
        raise SystemExit("there is nothing to draw: no frame was damaged on the bare path alone")
    pairs = zip(bare.pictures(numbers), pictures(clip, numbers), strict=True)
    errors = [np.mean((damaged.astype(float) - intact) ** 2) for damaged, intact in pairs]
    number = numbers[np.argsort(errors)[len(errors) // 2]]
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    sides = {"Without the tunnel": bare, "With fectunnel, default settings": tunnel}
    for axes, (title, recording) in zip(figure.subplots(1, 2), sides.items(), strict=True):
        axes.imshow(recording.pictures([number])[0], interpolation="none")
        axes.set_title(title, loc="left", weight="bold", size=13)
        counts = f"{len(recording.damaged)} of {recording.length:,}"
        axes.set_xlabel(f"{counts} frames damaged in the whole run", loc="left", size=11)
        axes.set(xticks=[], yticks=[], frame_on=False)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    return number

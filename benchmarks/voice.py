"""Score speech sent as RTP in real time over a bursty link, with and without the tunnel."""

import argparse
import ctypes
import ctypes.util
import select
import shutil
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
from pesq import pesq
from pystoi import stoi
from scipy.signal import resample_poly

from benchmarks.recipes.programs import TEST_LINK, link_bytes, machine, open_bench
from tests.support.processes import ANY_PORT, Daemon

TEXT = """The ferry leaves the harbour at seven, so please be on the quay by half past six.
Bring a warm coat, because the wind turns cold once we pass the lighthouse.
If the fog has not lifted by noon, we shall wait on the island and cross the next morning.
Call me when you reach the station, and I will fetch you with the blue van."""

RATE = 16_000
FRAME_SECONDS = 0.02
FRAME_SAMPLES = round(RATE * FRAME_SECONDS)
PESQ_SAMPLES = 10 * RATE  # PESQ is meant for clips of about this length
BITRATE = 24_000
FEC_BITRATE = 48_000  # Opus takes its own FEC out of its bitrate, and the tunnel adds bytes too
TUNNELS = {
    "Tunnel": {},
    "`--overhead 50%`": {"overhead": "50%"},
}
WAVE_RATE_OFFSET, WAVE_HEADER_BYTES = 24, 44

RTP_HEADER = struct.Struct("!BBHII")
RTP_VERSION_2, RTP_OPUS, RTP_TICKS_PER_FRAME = 0x80, 96, 960
SO_TIMESTAMPNS, TIMESPEC = 35, struct.Struct("@ll")  # Linux's; Python has no name for it

# From opus_defines.h.
OPUS_VOIP, SET_BITRATE, SET_INBAND_FEC, SET_PACKET_LOSS = 2048, 4002, 4012, 4014
GET_LOOKAHEAD, MAX_OPUS_BYTES = 4027, 1275


class Opus:
    """libopus itself, since ffmpeg's command line cannot be told that a frame was lost."""

    def __init__(self, inband_fec: bool) -> None:
        self._library = library = ctypes.CDLL(ctypes.util.find_library("opus"))
        self._inband_fec = inband_fec
        self._encoder = ctypes.create_string_buffer(library.opus_encoder_get_size(1))
        self._call("encoder_init", self._encoder, RATE, 1, OPUS_VOIP)
        self._call(
            "encoder_ctl", self._encoder, SET_BITRATE, FEC_BITRATE if inband_fec else BITRATE
        )
        if inband_fec:
            self._call("encoder_ctl", self._encoder, SET_INBAND_FEC, 1)
            self._call("encoder_ctl", self._encoder, SET_PACKET_LOSS, 10)
        self._lookahead = ctypes.c_int()
        self._call("encoder_ctl", self._encoder, GET_LOOKAHEAD, ctypes.byref(self._lookahead))

    def encode(self, speech: np.ndarray) -> list[bytes]:
        frames = []
        output = ctypes.create_string_buffer(MAX_OPUS_BYTES)
        for samples in speech.reshape(-1, FRAME_SAMPLES):
            size = self._call(
                "encode", self._encoder, samples.tobytes(), FRAME_SAMPLES, output, len(output)
            )
            frames.append(output.raw[:size])
        return frames

    def decode(self, frames: list[bytes]) -> np.ndarray:
        """Conceal each empty frame, and return samples that line up with the encoder's input."""
        decoder = ctypes.create_string_buffer(self._library.opus_decoder_get_size(1))
        self._call("decoder_init", decoder, RATE, 1)
        heard = np.zeros((len(frames), FRAME_SAMPLES), np.int16)
        for frame, following, output in zip(frames, [*frames[1:], b""], heard, strict=True):
            use_fec = self._inband_fec and not frame
            source = following if use_fec else frame
            self._call(
                "decode", decoder, source, len(source), output.ctypes, FRAME_SAMPLES, int(use_fec)
            )
        return np.roll(heard.ravel(), -self._lookahead.value)

    def _call(self, name: str, *arguments: object) -> int:
        result = getattr(self._library, f"opus_{name}")(*arguments)
        if result < 0:
            raise RuntimeError(f"opus_{name} failed with error {result}")
        return result


@dataclass
class Call:
    """One way of carrying the speech, over an emulated link of its own."""

    name: str
    codec: Opus
    frames: list[bytes]
    listener: socket.socket
    link: Daemon
    entrance: tuple[str, int]
    sent_at: list[float] = field(default_factory=list)
    arrivals: dict[int, tuple[float, bytes]] = field(default_factory=dict)

    def say(self, speaker: socket.socket, number: int) -> None:
        header = RTP_HEADER.pack(RTP_VERSION_2, RTP_OPUS, number, number * RTP_TICKS_PER_FRAME, 1)
        self.sent_at.append(time.time())
        speaker.sendto(header + self.frames[number], self.entrance)

    def hear(self) -> None:
        # The kernel's timestamp keeps this process's own delays out of the result.
        packet, control, _, _ = self.listener.recvmsg(2048, socket.CMSG_SPACE(TIMESPEC.size))
        if len(packet) > RTP_HEADER.size:
            seconds, nanoseconds = TIMESPEC.unpack(control[0][2])
            number = RTP_HEADER.unpack_from(packet)[2]
            self.arrivals[number] = (seconds + nanoseconds / 1e9, packet[RTP_HEADER.size :])

    def play_out(self, delay: float) -> list[bytes]:
        """Return the frames, with an empty one for each that took longer than `delay`."""
        played = [b""] * len(self.frames)
        for number, (arrived_at, frame) in self.arrivals.items():
            if arrived_at - self.sent_at[number] <= delay:
                played[number] = frame
        return played


def speak(seconds: int) -> np.ndarray:
    wave = subprocess.run(["espeak-ng", "--stdout", TEXT], capture_output=True, check=True).stdout
    # On a pipe, espeak-ng cannot fill in the header's sizes, so only its rate is read.
    (rate,) = struct.unpack_from("<I", wave, WAVE_RATE_OFFSET)
    samples = resample_poly(np.frombuffer(wave[WAVE_HEADER_BYTES:], "<i2") / 2, RATE, rate)
    return np.resize(samples, seconds * RATE).astype(np.int16)


def connect(stack: ExitStack, speech: np.ndarray, options: argparse.Namespace) -> list[Call]:
    bench, _ = open_bench(stack)
    link_flags = {
        "outages": options.outages,
        "seed": options.seed,
        "delay": f"{options.round_trip_ms / 2}ms",
    }

    def start_call(name: str, tunnelled: bool, inband_fec: bool = False) -> Call:
        listener = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        listener.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        listener.bind(ANY_PORT)
        far_end = listener.getsockname()
        if tunnelled:
            far_end = bench.recv(far_end).address
        link = bench.start("emulate", listen=ANY_PORT, to=far_end, metrics=ANY_PORT, **link_flags)
        codec = Opus(inband_fec)
        return Call(name, codec, codec.encode(speech), listener, link, link.address)

    direct = [start_call("No tunnel", False), start_call("No tunnel, Opus's own FEC", False, True)]
    tunnels = {name: start_call(name, True) for name in TUNNELS}
    calls = [*direct, *tunnels.values()]
    # A link counts ticks from its first packet, so this makes all lose the same moments.
    for call in calls:
        call.listener.sendto(b"start", call.entrance)
    deadline = f"{options.deadline_ms}ms"
    sends = [
        bench.start(
            "send",
            listen=ANY_PORT,
            to=call.entrance,
            key_file=bench.key_file,
            deadline=deadline,
            **TUNNELS[name],
        )
        for name, call in tunnels.items()
    ]
    for send, call in zip(sends, tunnels.values(), strict=True):
        send.wait_for_log("connected")
        call.entrance = send.address
    return calls


def listen(calls: list[Call], until: float) -> None:
    by_listener = {call.listener: call for call in calls}
    while (wait := until - time.monotonic()) > 0:
        for listener in select.select(list(by_listener), [], [], wait)[0]:
            by_listener[listener].hear()


def talk(calls: list[Call], playout_delay: float) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as speaker:
        start = time.monotonic()
        for number in range(len(calls[0].frames)):
            listen(calls, until=start + number * FRAME_SECONDS)
            for call in calls:
                call.say(speaker, number)
        listen(calls, until=time.monotonic() + playout_delay + 1)


def score(speech: np.ndarray, heard: np.ndarray) -> str:
    clips = max(1, len(speech) // PESQ_SAMPLES)
    pairs = zip(np.array_split(speech, clips), np.array_split(heard, clips), strict=True)
    quality = np.mean([pesq(RATE, said, received, "wb") for said, received in pairs])
    return f"{stoi(speech / 1.0, heard / 1.0, RATE):.3f} | {quality:.2f}"


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--outages", default=TEST_LINK, help="when the link is down both ways")
    parser.add_argument("--round-trip-ms", type=int, default=160, help="the link's round trip")
    parser.add_argument("--seed", type=int, default=1, help="for the outages")
    parser.add_argument("--seconds", type=int, default=60, help="the length of the speech")
    parser.add_argument("--deadline-ms", type=int, default=100, help="the tunnel's deadline")
    parser.add_argument("--buffer-ms", type=int, default=120, help="every listener's buffer")
    options = parser.parse_args()
    if not 5 <= options.seconds <= 1200:  # RTP's sequence number must not wrap
        parser.error("--seconds must be from 5 to 1200")
    if sys.platform != "linux" or not (
        shutil.which("espeak-ng") and ctypes.util.find_library("opus")
    ):
        parser.error("this needs Linux, espeak-ng and libopus (Debian: espeak-ng libopus0)")
    return options


def main() -> None:
    options = parse_options()
    speech = speak(options.seconds)
    playout_delay = (options.round_trip_ms / 2 + options.buffer_ms) / 1000
    with ExitStack() as stack:
        calls = connect(stack, speech, options)
        print(f"Speaking for {options.seconds} s over {options.outages}", flush=True)
        talk(calls, playout_delay)
        sizes = [link_bytes(call.link) for call in calls]
    print(f"{machine()}\n")
    print("| Path | Link, kbit/s | Lost | Late | STOI | PESQ |\n|---|---|---|---|---|---|")
    print(f"| No loss at all | | | | {score(speech, calls[0].codec.decode(calls[0].frames))} |")
    for call, size in zip(calls, sizes, strict=True):
        played = call.play_out(playout_delay)
        lost = 1 - len(call.arrivals) / len(played)
        late = (len(call.arrivals) - sum(map(bool, played))) / len(played)
        print(
            f"| {call.name} | {size * 8 / options.seconds / 1000:.0f} | {lost:.2%} | {late:.2%} "
            f"| {score(speech, call.codec.decode(played))} |"
        )


if __name__ == "__main__":
    main()

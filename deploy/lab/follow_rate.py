"""Runs a GStreamer pipeline, and keeps its x264enc at the rate that the tunnel advises.

Usage: follow_rate.py http://127.0.0.1:9464/rate PIPELINE..., with `x264enc name=encoder` in it.
"""

import sys
from http.client import HTTPException
from urllib.request import ProxyHandler, build_opener

import gi

gi.require_version("Gst", "1.0")
from gi.repository import GLib, Gst  # noqa: E402

SHARE = 0.95  # the rest is for the headers of RTP or MPEG-TS
INTERVAL = 0.1
LEAST_KILOBITS = 50  # x264 keeps its old rate if the new one leaves its buffer under a kilobit


def advised_kilobits(url: str) -> int:
    with build_opener(ProxyHandler({})).open(url, timeout=1) as answer:
        return max(int(int(answer.read()) * SHARE / 1000), LEAST_KILOBITS)


def main(url: str, *description: str) -> None:
    Gst.init(None)
    pipeline = Gst.parse_launchv(description)
    if (encoder := pipeline.get_by_name("encoder")) is None:
        sys.exit("the pipeline needs an element with name=encoder")
    # The pipeline's own bitrate is the most that is wanted.
    most, message, has_warned = encoder.props.bitrate, None, False
    while message is None:
        try:
            encoder.props.bitrate, has_warned = min(advised_kilobits(url), most), False
        except (OSError, HTTPException, ValueError) as error:
            if not has_warned:
                print(f"no advice from {url}, so the rate stays: {error}", file=sys.stderr)
            has_warned = True
        pipeline.set_state(Gst.State.PLAYING)
        ends = Gst.MessageType.EOS | Gst.MessageType.ERROR
        message = pipeline.get_bus().timed_pop_filtered(int(INTERVAL * Gst.SECOND), ends)
    pipeline.set_state(Gst.State.NULL)
    if message.type == Gst.MessageType.ERROR:
        sys.exit(message.parse_error()[0].message)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)
    except GLib.Error as error:
        sys.exit(error.message)
    except KeyboardInterrupt:
        pass

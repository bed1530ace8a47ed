"""Starts the clocks of the named emulators together.

An emulator counts ticks from its first packet. Left alone, the tunnel's would start at the
handshake and the other at the first frame, and the two paths would meet different outages.
"""

import socket
import sys

from readiness import wait_until_ready

EMULATOR_PORT = 6000


def main(emulators: list[str]) -> None:
    for emulator in emulators:
        wait_until_ready(emulator)
    hosts = [socket.gethostbyname(emulator) for emulator in emulators]
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        for host in hosts:
            udp.sendto(b"start", (host, EMULATOR_PORT))


if __name__ == "__main__":
    main(sys.argv[1:])

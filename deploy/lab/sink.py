"""Records each path's datagrams into the given folder, and compares them once the source ends."""

import contextlib
import os
import selectors
import signal
import socket
import sys
from collections import Counter
from pathlib import Path

from comparison import compare

PORTS = {"source": 5000, "tunnel": 5001, "direct": 5002}
FINAL_SILENCE = 6.0  # longer than any deadline
TS_PACKET = 188


def become_owner_of(folder: Path) -> None:
    """So that the recordings belong to the user on the host."""
    status = folder.stat()
    os.setgroups([])
    os.setgid(status.st_gid)
    os.setuid(status.st_uid)


def record(folder: Path) -> Counter[str]:
    """Return how many datagrams each path delivered."""
    counts: Counter[str] = Counter()
    with contextlib.ExitStack() as cleanup:
        selector = cleanup.enter_context(selectors.DefaultSelector())
        for path, port in PORTS.items():
            udp = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            udp.bind(("", port))
            file = cleanup.enter_context((folder / f"{path}.ts").open("wb"))
            selector.register(udp, selectors.EVENT_READ, (path, udp, file))
        while events := selector.select(FINAL_SILENCE if counts else None):
            for key, _ in events:
                path, udp, file = key.data
                datagram = udp.recv(65535)
                if len(datagram) % TS_PACKET == 0:  # clock.py's datagram is not video
                    file.write(datagram)
                    counts[path] += 1
    return counts


def main(folder: Path) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    become_owner_of(folder)
    report = folder / "comparison.txt"
    report.unlink(missing_ok=True)
    table = compare(folder, record(folder))
    report.write_text(table)
    print(f"\n{table}\nThe recordings are in deploy/recordings. Ctrl-C ends the lab.")
    signal.pause()  # or recv would warn that its target's name is gone


if __name__ == "__main__":
    main(Path(sys.argv[1]))

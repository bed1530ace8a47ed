"""Turns the output of ping on Linux, macOS, BusyBox or Windows into a pattern of loss."""

import re

from fectunnel.channels.periodic import ARRIVED, LOST

MAX_PINGS = 1 << 26
_WRAP = 1 << 16
_LATEST_REPLY = 4096  # a number further behind than this has wrapped around

_HEADER = re.compile(r"\bPING6?[ (].{0,400}\bbytes\b")
# Only Linux's own ping counts from 1. Where it has a colon, that follows "from ADDRESS DEVICE".
_FROM_ZERO = re.compile(r"\bPING6\(|(?:\)| from \S+|\bPING \S+): \d+ data bytes")
_NUMBER = re.compile(r"\b(?:icmp_[sr]eq[= ]|seq=)(\d{1,10})")
_REPLY = re.compile(r"\b(?:ttl|hlim|time)=")
_SUMMARY = re.compile(r"\b(\d{1,12}) packets transmitted, (\d{1,12}) (packets )?received")
_UNPRINTED = re.compile(r"\b(\d{1,12}) packets out of wait time")

_WINDOWS_REPLY = re.compile(r"Reply from \S+ (?:bytes=\d+ (?:\(sent \d+\) )?)?time[=<]")
_WINDOWS_LOSS = re.compile(
    r"Reply from |Request timed out|General failure|[Tt]ransmit failed|Hardware error"
    r"|No resources|Destination \w+ unreachable|Packet needs to be fragmented"
)
_WINDOWS_HEADER = re.compile(r"\bPinging \S")
_WINDOWS_SUMMARY = re.compile(r"Packets: Sent = (\d{1,12}),")


def is_ping_output(text: str) -> bool:
    return any(mark.search(text) for mark in (_HEADER, _NUMBER, _SUMMARY, _WINDOWS_LOSS))


def read_ping(text: str) -> bytes:
    """One step per request. Runs that were appended to one file follow each other."""
    is_numbered = any(mark.search(text) for mark in (_HEADER, _NUMBER, _SUMMARY))
    reader = _Numbered() if is_numbered else _Windows()
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            reader.read(" ".join(line.split()))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    return bytes(reader.steps)


class _Reader:
    def __init__(self) -> None:
        self.steps = bytearray()

    def _lose_up_to(self, length: int) -> None:
        if length > MAX_PINGS:
            raise ValueError(f"it counts more than {MAX_PINGS:,} packets")
        self.steps += LOST * (length - len(self.steps))


class _Windows(_Reader):
    """Windows prints no numbers, but one line for each request."""

    _start: int | None = None

    def read(self, line: str) -> None:
        if _WINDOWS_REPLY.search(line):
            self.steps += ARRIVED
        elif _WINDOWS_LOSS.search(line):
            self.steps += LOST
        elif _WINDOWS_HEADER.search(line):
            self._start = len(self.steps)
        elif (summary := _WINDOWS_SUMMARY.search(line)) and self._start is not None:
            sent, shown = int(summary[1]), len(self.steps) - self._start
            if sent > shown + 1:  # Ctrl-C may leave one request without its line
                raise ValueError(f"ping sent {sent} packets, but only {shown} have a line")
            self._lose_up_to(self._start + sent)


class _Numbered(_Reader):
    """A request is lost unless a reply with its number comes, however late."""

    def __init__(self) -> None:
        super().__init__()
        self._begin(None)

    def _begin(self, first_number: int | None) -> None:
        self._start = len(self.steps)
        self._first_number = first_number
        self._has_header = first_number is not None

    def read(self, line: str) -> None:
        if number := _NUMBER.search(line):
            is_reply = bool(_REPLY.search(line)) and "BAD CHECKSUM" not in line
            self._note(int(number[1]), is_reply)
        elif _HEADER.search(line):
            self._begin(0 if _FROM_ZERO.search(line) else 1)
        elif summary := _SUMMARY.search(line):
            unprinted = _UNPRINTED.search(line)
            replies = int(summary[2]) - (int(unprinted[1]) if unprinted else 0)
            self._finish(int(summary[1]), replies, counts_from=0 if summary[3] else 1)

    def _note(self, number: int, is_reply: bool) -> None:
        count = len(self.steps) - self._start
        if self._first_number is None or (number == count == 0):
            self._first_number = number
        ahead = (number - self._first_number - count + _LATEST_REPLY) % _WRAP - _LATEST_REPLY
        if count + ahead < 0:
            return  # a late reply to a request from before an excerpt begins
        position = len(self.steps) + ahead
        self._lose_up_to(position + 1)
        if is_reply:
            self.steps[position] = ARRIVED[0]

    def _finish(self, sent: int, replies: int, counts_from: int) -> None:
        """Only the summary tells of the requests after the last reply."""
        shown = self.steps.count(ARRIVED, self._start)
        if self._has_header or self._first_number is None:
            if shown < replies:
                raise ValueError(
                    f"ping received {replies} replies, but only {shown} have a line; "
                    "save all of its output, without -q or -f"
                )
            self._lose_up_to(self._start + sent)
        else:
            next_number = self._first_number + len(self.steps) - self._start
            unanswered = (counts_from + sent - next_number) % _WRAP
            if unanswered <= sent - replies:
                self._lose_up_to(len(self.steps) + unanswered)
        self._begin(None)

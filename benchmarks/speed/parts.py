"""What is measured: each part is one table, each case a row of it, and then what is compared."""

from dataclasses import dataclass, replace

from benchmarks.speed.comparisons import Comparison
from benchmarks.speed.load import Traffic
from benchmarks.speed.release import released
from benchmarks.speed.subjects import (
    LINK,
    NOWHERE,
    Subject,
    fectunnel,
    floor,
    many_senders,
    udpspeeder,
)
from fectunnel.protocol.handshake.initiator import KEEPALIVE_INTERVAL

HIGH_RATE = 20_000
SENDERS_RATE = 1_000  # more would overload the one process that stands for 200 senders

_SETTLING = 1.0  # for the tunnel to choose how it repairs
_CALLS = Traffic("paced", size=172, warm_up=5, seconds=5)
_SATURATED = ("cpu", "near", "far", "rate", "lost", "wrong", "generator")
_PACED = ("cpu", "near", "far", "median", "p99", "lost", "missing", "wrong", "busiest")


@dataclass(frozen=True)
class Case:
    subject: Subject
    traffic: Traffic


@dataclass(frozen=True)
class Part:
    title: str
    cases: list[Case]
    columns: tuple[str, ...]
    comparisons: list[Comparison]


def _loss(percent: int) -> tuple[str, ...]:
    return ("--loss", f"iid:{percent}%", "--seed", "1")


def _speeder(mode: int, percent: int = 0) -> Subject:
    name = f"UDPspeeder mode {mode}" + f", {percent}% loss" * bool(percent)
    subject = udpspeeder(name, "--mode", str(mode), "-f", "20:10", "--timeout", "20")
    return replace(subject, near=(*subject.near, "--random-drop", str(100 * percent)))


_DEFAULT = fectunnel("fectunnel")
_FIXED = fectunnel("fectunnel, fixed code", "--code", "11,5,2")
_LOSSY = fectunnel("fectunnel, 2% loss", *_loss(2))
_FLOOR = floor()
_SPEEDERS = (_speeder(0), _speeder(1))


def _cases(traffic: Traffic, *subjects: Subject) -> list[Case]:
    settling = replace(traffic, warm_up=_SETTLING)
    return [
        Case(subject, settling if subject.is_ours and "--code" not in subject.near else traffic)
        for subject in subjects
    ]


def _compare(figure: str, subject: Subject, *others: Subject) -> Comparison:
    return Comparison(figure, subject.name, tuple(other.name for other in others))


def _saturated(title: str, traffic: Traffic, ours: list[Subject], *references: Subject) -> Part:
    """Each of ours beside UDPspeeder's better mode, the references, and the release."""
    return Part(
        title,
        _cases(traffic, *ours, *map(released, ours), *references, *_SPEEDERS),
        _SATURATED,
        [
            _compare("cpu", subject, *others)
            for subject in ours
            for others in (_SPEEDERS, *([each] for each in references), [released(subject)])
        ],
    )


def _paced() -> Part:
    speeder, lossy_speeder = _speeder(1), _speeder(1, percent=2)
    clean = (_DEFAULT, released(_DEFAULT), _FLOOR, speeder)
    return Part(
        "2,000 datagrams of 1200 bytes a second",
        _cases(Traffic("paced"), *clean, _LOSSY, released(_LOSSY), lossy_speeder),
        _PACED,
        [
            _compare("cpu", _DEFAULT, speeder),
            _compare("cpu", _LOSSY, lossy_speeder),
            _compare("median", _DEFAULT, _FLOOR),
            _compare("cpu", _DEFAULT, released(_DEFAULT)),
            _compare("cpu", _LOSSY, released(_LOSSY)),
            _compare("median", _DEFAULT, released(_DEFAULT)),
        ],
    )


def _repair(rate: int) -> Part:
    copies = fectunnel("fectunnel, 5% loss, copies", *_loss(5))
    window = fectunnel("fectunnel, 5% loss, window repair", *_loss(5), "--resend", "off")
    return Part(
        f"Repair at {rate:,} datagrams of 1200 bytes a second",
        _cases(Traffic("paced", rate=rate), _DEFAULT, copies, window),
        _PACED,
        [_compare("cpu", subject, _DEFAULT) for subject in (copies, window)],
    )


def _paths(high_rate: int) -> Part:
    flags = ("--path", f"to={LINK},name=a", "--path", f"to={LINK},name=b")
    cases, comparisons = [], []
    for rate in (2000, high_rate):
        one = fectunnel(f"fectunnel, one path, {rate:,}/s")
        two = fectunnel(f"fectunnel, two paths, {rate:,}/s", *flags)
        cases += _cases(Traffic("paced", rate=rate), one, two)
        comparisons.append(_compare("cpu", two, one))
    return Part("Two paths, 1200-byte datagrams", cases, _PACED, comparisons)


def _senders(rate: int) -> Part:
    one, some, many = (
        many_senders(f"fectunnel, {count} sender{'s' * (count > 1)}", count)
        for count in (1, 20, 200)
    )
    return Part(
        f"Many senders on one `recv`, {rate:,} datagrams of 1200 bytes a second in all",
        _cases(Traffic("paced", rate=rate), one, some, many),
        ("far", "near", "rate", "lost", "missing", "busiest", "far_memory"),
        [_compare(figure, many, few) for few in (one, some) for figure in ("far", "far_memory")],
    )


def _calls(count: int, percent: int = 0, milliseconds: int = 0) -> Case:
    name = f"fectunnel, {count} calls" + f", {percent}% loss" * bool(percent)
    name += f", {milliseconds} ms" * bool(milliseconds)
    flags = [f"--round-trip={milliseconds / 1e3}", *[f"--loss=iid:{percent}%"] * bool(percent)]
    subject = replace(many_senders(name, count, *flags), is_two_way=True, has_own_core=True)
    deadline = Traffic.deadline + milliseconds / 1e3
    warm_up = max(count / 20, _CALLS.warm_up)  # they all begin at once, which is dear
    return Case(subject, replace(_CALLS, rate=50 * count, deadline=deadline, warm_up=warm_up))


def _calls_beside_a_flood(count: int) -> Case:
    calls = _calls(count)
    name, near, far = calls.subject.name, calls.subject.near, calls.subject.far
    near, far = (*near, "--flood"), (*far, "--route", f"flood={NOWHERE}")
    return Case(
        replace(calls.subject, name=f"{name} and a flood", near=near, far=far), calls.traffic
    )


def _with_metrics(case: Case) -> Case:
    name, far = f"{case.subject.name}, --metrics", (*case.subject.far, "--metrics", "127.0.0.1:0")
    return Case(replace(case.subject, name=name, far=far), case.traffic)


def _videos(count: int) -> Case:
    """Each is 2 Mbit/s one way, in 30 frames a second."""
    subject = many_senders(f"fectunnel, {count} videos", count, "--frame=7")
    traffic = replace(_CALLS, size=1200, rate=7 * 30 * count)
    return Case(replace(subject, has_own_core=True), traffic)


def _speeder_calls(count: int, percent: int, code: str, timeout: int) -> Case:
    name = f"UDPspeeder {code}, {count} calls" + f", {percent}% loss" * bool(percent)
    flags = ("--mode", "1", "-f", code, f"--timeout={timeout}", f"--random-drop={100 * percent}")
    subject = replace(udpspeeder(name, *flags), is_two_way=True, has_own_core=True, near_ends=count)
    return Case(subject, _calls(count).traffic)


def _some_calls() -> Part:
    """UDPspeeder has the setting of the other parts, and the cheapest that suits voice."""
    cases, comparisons = [], []
    for percent in (0, 2):
        ours = _calls(40, percent)
        theirs = [_speeder_calls(40, percent, *each) for each in (("20:10", 20), ("4:2", 70))]
        cases += [ours, *theirs]
        comparisons += [_compare("far", ours.subject, each.subject) for each in theirs]
    return Part(
        "Two-way calls of 172 bytes every 20 ms, for each datagram and its reply",
        cases,
        ("far", "far_share", "median", "p99", "lost", "missing", "wrong"),
        comparisons,
    )


def _beside_the_first(title: str, figure: str, first: Case, *others: Case) -> Part:
    columns = ("far", "far_share", "near", "generator", "median", "p99", "lost", "missing", "wrong")
    comparisons = [_compare(figure, other.subject, first.subject) for other in others]
    return Part(title, [first, *others], columns, comparisons)


def _idle() -> Part:
    one, many = (many_senders(f"fectunnel, {count:,} idle", count) for count in (1, 1000))
    traffic = Traffic("paced", size=172, rate=1, seconds=KEEPALIVE_INTERVAL)
    return Part(
        "Idle senders on one `recv`",
        [Case(one, traffic), Case(many, traffic)],
        ("far_share", "far_memory"),
        [_compare("far_memory", many, one)],
    )


def _scale() -> Part:
    def case(name: str, *flags: str, **changes: float) -> Case:
        traffic = replace(Traffic("paced", warm_up=_SETTLING), **changes)
        return Case(fectunnel(f"fectunnel, {name}", *_loss(2), *flags), traffic)

    base, fast = case("2,000/s"), case("20,000/s", rate=20_000)
    patient = case("1 s deadline", "--deadline", "1s", deadline=1, tail=1.25)
    some, many = case("100 flows", flows=100), case("1,000 flows", flows=1000)
    return Part(
        "Ten times the rate, the deadline or the flows, from 2,000 a second and 100 ms, at 2% loss",
        [base, fast, patient, some, many],
        ("cpu", "near", "far", "lost", "missing", "busiest", "memory"),
        [
            _compare(figure, more.subject, fewer.subject)
            for more, fewer in ((fast, base), (patient, base), (many, some))
            for figure in ("cpu", "memory")
        ],
    )


def parts(high_rate: int = HIGH_RATE, senders_rate: int = SENDERS_RATE) -> dict[str, Part]:
    large, small = (f"{size}-byte datagrams, saturated" for size in (1200, 172))
    return {
        "large": _saturated(large, Traffic(), [_FIXED, _DEFAULT], _FLOOR),
        "small": _saturated(small, Traffic(size=172), [_FIXED, _DEFAULT]),
        "batch": _saturated(f"{large}, without GSO and GRO", Traffic(offload=False), [_FIXED]),
        "paced": _paced(),
        "repair": _repair(high_rate),
        "paths": _paths(high_rate),
        "senders": _senders(senders_rate),
        "calls": _some_calls(),
        "core": _beside_the_first(
            "Calls on one core", "far", _calls(200), _calls(100, 2, 40), _calls(50, 2, 160)
        ),
        "videos": _beside_the_first("Videos on one core", "far", _videos(10), _videos(100)),
        "metrics": _beside_the_first(
            "With a status page", "far", _calls(40), _with_metrics(_calls(40))
        ),
        "flood": _beside_the_first(
            "More than one core's load", "median", _calls(40), _calls_beside_a_flood(40)
        ),
        "idle": _idle(),
        "scale": _scale(),
    }

"""The two kinds of run of `simulate`. They need numpy, which its flags must do without."""

import json
import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial

from fectunnel import limits
from fectunnel.cli import _link
from fectunnel.cli._link import read
from fectunnel.cli._progress import Progress
from fectunnel.cli._quantities import between
from fectunnel.cli._simulation import (
    check_writable,
    silence_simulated_daemons,
    write,
)
from fectunnel.lab import plots
from fectunnel.lab.simulation import sweep
from fectunnel.lab.trials import Traffic, Trial, parse_traffic, report
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration, format_share, parse_duration, parse_share

_LONGEST_DURATION = 7 * 86_400.0
_PROGRESS_STEPS = 200


def run_tunnels(arguments: Namespace) -> None:
    (link, _), *more_links = _link.read_paths(arguments)
    link = replace(link, **_link.read_flags(arguments, _link.CLEAN_START))
    duration = _time(arguments, "duration", 0.001, _LONGEST_DURATION)
    all_settings = [_settings(arguments, code) for code in arguments.code]
    if arguments.csv:
        check_writable(arguments.csv)
    traffic = _traffic(arguments)
    outcomes = []
    silence_simulated_daemons()
    with Progress("simulate") as progress:
        for done, settings in enumerate(all_settings):
            trial = Trial(settings, link, traffic, duration, arguments.seed, more_links=more_links)
            for step in range(_PROGRESS_STEPS):
                trial.play_until(duration * step / _PROGRESS_STEPS)
                progress.update((done + step / _PROGRESS_STEPS) / len(all_settings))
            outcomes.append(trial.finish())
    if arguments.json:
        _print_json([report.as_dict(outcome) for outcome in outcomes])
    else:
        print(report.as_text(outcomes))
    if arguments.csv:
        write(arguments.csv, report.as_csv(outcomes))


def _settings(arguments: Namespace, code: str) -> Settings:
    # pydantic is slow to load, and codes alone do without.
    from fectunnel.config import model as config

    if ":" in code:
        raise ValueError(f"the tunnel cannot run {code}: its codes are auto and T,B,N")
    share = between(parse_share, format_share, 0, limits.MAX_OVERHEAD)
    settings = Settings(
        _time(arguments, "deadline", limits.MIN_DEADLINE, limits.MAX_DEADLINE),
        config.parse_code(code),
        None if arguments.overhead is None else read(arguments, "overhead", share),
        int(read(arguments, "mtu", between(int, str, limits.MIN_MTU, limits.MAX_MTU))),
        arguments.release,
        None if arguments.resend is None else arguments.resend == "on",
        late=arguments.late,
    )
    config.check_fit(settings)
    return settings


def _time(arguments: Namespace, name: str, low: float, high: float) -> float:
    return read(arguments, name, between(parse_duration, format_duration, low, high))


def _traffic(arguments: Namespace) -> Traffic:
    if arguments.pcap:
        from fectunnel.lab.trials.capture import read_capture  # dpkt is slow to load

        return read_capture(
            arguments.pcap, arguments.port, partial(print, "warning:", file=sys.stderr)
        )
    if arguments.port:
        raise ValueError("--port picks a direction of a capture: add --pcap FILE")
    return parse_traffic(arguments.traffic)


def _print_json(objects: list[dict[str, object]]) -> None:
    print(json.dumps(objects if len(objects) > 1 else objects[0], indent=2))


def compare_codes(arguments: Namespace) -> None:
    if arguments.loss is None:
        raise ValueError("codes alone need a loss model, such as --loss iid:5%")
    links = sweep.swept_links(arguments.loss, arguments.sweep)
    if arguments.rate and links[0].model.tick is None:
        raise ValueError("--rate needs a loss model that steps by the clock: add tick=10ms to it")
    for path in filter(None, (arguments.csv, arguments.plot)):
        check_writable(path)
    if arguments.plot:
        plots.check_plot(arguments.plot)
    simulators = sweep.named_simulators(
        arguments.code, arguments.deadline_slots, arguments.field, arguments.seed
    )
    with Progress("simulate") as progress:
        points = sweep.run_sweep(
            simulators, links, arguments.slots, arguments.seed, arguments.rate, progress.update
        )
    deadline = points[0].simulator.deadline
    title = f"{arguments.loss}, {arguments.slots:,} slots, deadline {deadline} slots"
    if arguments.json:
        _print_json([point.as_dict() for point in points])
    else:
        print(f"{title}\n\n{sweep.as_table(points)}")
    if arguments.csv:
        write(arguments.csv, sweep.as_csv(points))
    if arguments.plot:
        plots.plot_loss(arguments.plot, title, points)

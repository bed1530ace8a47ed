"""What a run prints: a table as it goes, then totals and the reasons why it failed."""

import os
from collections import Counter, defaultdict

from benchmarks.soak.daemons import usage_of
from benchmarks.soak.ledger import FAULTS

_LEAST_DELIVERED = 0.5  # a tunnel that carries nothing makes no mistakes
_COUNTS = ("sent", "delivered", *FAULTS)


class Timeline:
    """Memory and descriptors of each process, a row at a time."""

    def __init__(self, services, traffic):
        self._traffic = traffic
        self._probes = {service.name: service.usage for service in services}
        self._probes["harness"] = lambda: usage_of(os.getpid())
        self._lives = {name: defaultdict(list) for name in self._probes}

    def print_heading(self):
        print("Resident MiB / open descriptors; * marks a new process.")
        names = "".join(f"{name:>16}" for name in self._probes)
        print(f"{'seconds':>7}{'sent':>10}{'delivered':>10}{'faults':>7}{names}", flush=True)

    def print_row(self, elapsed):
        counts = sum((ledger.counts for ledger in self._traffic.ledgers), Counter())
        faults = sum(counts[fault] for fault in FAULTS)
        cells = "".join(f"{self._sample(name, elapsed):>16}" for name in self._probes)
        totals = f"{counts['sent']:>10}{counts['delivered']:>10}{faults:>7}"
        print(f"{elapsed:>7.0f}{totals}{cells}", flush=True)

    def print_growth(self):
        print("\nThe second half of each process's longest life:")
        for name, lives in self._lives.items():
            if life := max(lives.values(), key=len, default=None):
                (start, first), (end, last) = life[(len(life) - 1) // 2], life[-1]
                print(
                    f"  {name:<15}{start:>5.0f} to {end:>4.0f} s:"
                    f"{first.mebibytes:>7.1f} to {last.mebibytes:>5.1f} MiB,"
                    f"{first.descriptors:>6} to {last.descriptors:>4} descriptors"
                )

    def _sample(self, name, elapsed):
        if (usage := self._probes[name]()) is None:
            return "restarting"
        life = self._lives[name][usage.pid]
        life.append((elapsed, usage))
        mark = "*" if len(life) == 1 else ""
        return f"{mark}{usage.mebibytes:.1f} /{usage.descriptors:>5}"


def print_totals(traffic, links, services):
    print(f"\n{'':<9}" + "".join(f"{name:>11}" for name in _COUNTS) + "  sizes delivered")
    for ledger in traffic.ledgers:
        counts = "".join(f"{ledger.counts[name]:>11}" for name in _COUNTS)
        sizes = ledger.delivered_sizes
        print(f"{ledger.name:<9}{counts}  " + (f"{min(sizes)} to {max(sizes)}" if sizes else "-"))
    link = sum((each.counts for each in links), Counter())
    print("\nLink: " + ", ".join(f"{count} {name}" for name, count in link.most_common()))
    print(f"Flows opened: {traffic.flows_opened}")
    for service in services:
        if any(service.stops.values()):
            stops = ", ".join(f"{count} by {how.name}" for how, count in service.stops.items())
            print(f"Restarts of {service.name}: {stops}")


def delivery_failures(traffic):
    for ledger in traffic.ledgers:
        counts = ledger.counts
        yield from (f"{counts[fault]} {fault} {ledger.name}" for fault in FAULTS if counts[fault])
        yield from ledger.examples
        if counts["delivered"] < _LEAST_DELIVERED * counts["sent"]:
            yield f"under {_LEAST_DELIVERED:.0%} of the {ledger.name} were delivered"

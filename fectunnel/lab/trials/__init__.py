"""How much loss the whole tunnel leaves of some traffic, and at what cost, in virtual time."""

from fectunnel.channels.link import Link
from fectunnel.lab.trials.profiles import parse_traffic
from fectunnel.lab.trials.traffic import Traffic, looped, mixed
from fectunnel.lab.trials.trial import Outcome, Trial

__all__ = ["Link", "Outcome", "Traffic", "Trial", "looped", "mixed", "parse_traffic"]

"""How much loss a code leaves on a link, from erasure patterns alone."""

from fectunnel.lab.simulation.simulator import Result, Simulator

__all__ = ["Result", "Simulator"]

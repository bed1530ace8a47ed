"""The codes that ours are compared with, over GF(256), for sources of one fixed size."""

from fectunnel.codes.baselines.midas import Midas
from fectunnel.codes.baselines.names import AnyCode, parse_code
from fectunnel.codes.baselines.repair_packets import ReedSolomon, RepairCode, SlidingWindow

__all__ = ["AnyCode", "Midas", "ReedSolomon", "RepairCode", "SlidingWindow", "parse_code"]

"""A UDP tunnel that repairs packet loss within a deadline, with no retransmission."""

__version__ = "0.1.0"

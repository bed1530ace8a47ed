"""Models of packet loss, and links that follow them."""

from fectunnel.channels.channel import Channel
from fectunnel.channels.models import (
    Fritchman,
    GilbertElliott,
    Independent,
    LossModel,
    NetemGilbertElliott,
)
from fectunnel.channels.periodic import Trace, WorstCase
from fectunnel.channels.spec import parse_loss
from fectunnel.channels.traces import read_trace, write_trace

__all__ = [
    "Channel",
    "Fritchman",
    "GilbertElliott",
    "Independent",
    "LossModel",
    "NetemGilbertElliott",
    "Trace",
    "WorstCase",
    "parse_loss",
    "read_trace",
    "write_trace",
]

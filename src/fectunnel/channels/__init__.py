"""Models of packet loss, and links that follow them."""

from fectunnel.channels.channel import Channel
from fectunnel.channels.models import Fritchman, GilbertElliott, Independent, LossModel
from fectunnel.channels.spec import parse_loss

__all__ = ["Channel", "Fritchman", "GilbertElliott", "Independent", "LossModel", "parse_loss"]

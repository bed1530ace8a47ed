"""A UDP tunnel that repairs packet loss within a deadline, by retransmission and FEC.

The names in `__all__` are the library. Everything else, including every submodule, is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.3.0"

__all__ = [
    "Channel",
    "Code",
    "Decoder",
    "Encoder",
    "LossModel",
    "create_datagram_endpoint",
    "generate_key",
    "parse_loss",
]

if TYPE_CHECKING:
    from fectunnel.channels import Channel, LossModel, parse_loss
    from fectunnel.codes.parameters import Code
    from fectunnel.codes.stream import Decoder, Encoder
    from fectunnel.protocol.handshake.keys import generate_key
    from fectunnel.transport.endpoint import create_datagram_endpoint
else:
    # Loaded on first use, so that no command pays for imports that it does not need.
    _HOMES = {
        "Channel": "channels",
        "Code": "codes.parameters",
        "Decoder": "codes.stream",
        "Encoder": "codes.stream",
        "LossModel": "channels",
        "create_datagram_endpoint": "transport.endpoint",
        "generate_key": "protocol.handshake.keys",
        "parse_loss": "channels",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

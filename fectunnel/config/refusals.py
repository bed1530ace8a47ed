"""What a daemon would refuse at its start, as far as the settings alone can show."""

from collections.abc import Callable
from functools import partial
from itertools import combinations

from fectunnel.config.model import Config, Role
from fectunnel.net.addresses import HostPort
from fectunnel.net.multicast import is_group

_EVERYWHERE = ("", "::")


def refusals(config: Config, role: Role) -> list[ValueError]:
    checks: list[Callable[[], object]] = [
        config.far_end if role == "send" else config.listen_address,
        partial(config.all_routes, role),
        partial(_check_listening, config, role),
    ]
    found = []
    for check in checks:
        try:
            check()
        except ValueError as error:
            found.append(error)
    return found


def _check_listening(config: Config, role: Role) -> None:
    routes = config.routes if role == "send" else config.reverse_routes
    places = []
    for given in filter(None, (config.listen, *routes.values())):
        place, multicast = config.application_options.multicast.taking_from(given)
        try:
            multicast.check_scope(place.host)
        except OSError as error:
            raise ValueError(f"cannot listen on {given}: {error.strerror}") from None
        places.append(place)
    for one, other in combinations(places, 2):
        if _takes_the_port_of(one, other) or _takes_the_port_of(other, one):
            raise ValueError(f"cannot listen on both {one} and {other}: give each its own port")


def _takes_the_port_of(one: HostPort, other: HostPort) -> bool:
    """Port 0 is any free one, and members of groups share theirs."""
    if one.port != other.port or not one.port or is_group(one.host):
        return False
    is_ipv4 = other.host.replace(".", "").isdecimal()
    return one.host in (other.host, *_EVERYWHERE) or (one.host == "0.0.0.0" and is_ipv4)

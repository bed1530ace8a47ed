"""What to tell a user whose process lacks a Linux capability."""

import errno

_FIRST_OPEN_PORT = 1024


def how_to_get(name: str) -> str:
    """Docker and Kubernetes accept an added capability for any user, but give it only to root."""
    return (
        f"the capability CAP_{name}. Run as root, or under systemd add it to AmbientCapabilities "
        "and CapabilityBoundingSet. In a container only root gets an added capability: give Docker "
        f"`--user 0 --cap-add {name}`, or Kubernetes `runAsUser: 0` and the capability"
    )


def advice_for_port(port: int, error: OSError) -> str:
    """Return what to add to the cause of a failure to listen, if anything."""
    if error.errno != errno.EACCES or not 0 < port < _FIRST_OPEN_PORT:
        return ""
    return f"; a port below {_FIRST_OPEN_PORT} needs {how_to_get('NET_BIND_SERVICE')}"

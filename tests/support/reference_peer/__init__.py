"""A second implementation of docs/protocol.md. It imports none of ours.

A code is a tuple (T, B, N, lanes), or None for no code.
"""

from tests.support.reference_peer.coding import *  # noqa: F403
from tests.support.reference_peer.peer import *  # noqa: F403
from tests.support.reference_peer.reading import *  # noqa: F403
from tests.support.reference_peer.writing import *  # noqa: F403

"""Checks that neither daemon met a packet that it could not read."""

_SIGNS = (
    *("malformed", "bad_authentication", "bad_handshake", "other_version"),
    *("protocol_violation", "unknown_code", "unknown_chunk"),
)


def assert_understood(tunnel):
    assert len(set(tunnel.target.sources)) == 1
    for end in (tunnel.send, tunnel.recv):
        metrics = end.scrape()
        for reason in _SIGNS:
            assert metrics.value("drops_total", reason=reason) == 0, (end.role, reason)

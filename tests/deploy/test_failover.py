"""What a UDP Service does when a replica of `recv` goes: the same address leads to another."""

from tests.support.endpoints import Stream, echo
from tests.support.processes import ANY_PORT


def test_a_sender_moved_to_another_recv_and_back_recovers(bench):
    targets = [bench.application(echo) for _ in range(2)]
    service = bench.relay()
    usual = {"listen": ANY_PORT, "key_file": bench.key_file}
    first = bench.start("recv", to=targets[0].address, **usual)
    second = bench.start("recv", to=targets[1].address, metrics=ANY_PORT, **usual)
    send = bench.start("send", to=service.address, **usual)
    service.target = first.address
    client = bench.application()
    with Stream(client, send.address) as stream:
        stream.wait_at(client)
        assert not targets[1].received

        service.target = second.address
        stream.wait_at(targets[1], more=5)
        stream.wait_at(client, more=5)
        assert second.metric("drops_total", reason="unknown_session") > 0

        # The first still remembers the connection as it was before the move.
        second.kill()
        service.target = first.address
        stream.wait_at(targets[0], more=5)
        stream.wait_at(client, more=5)
    delivered = targets[0].received + targets[1].received
    assert len(delivered) == len(set(delivered))

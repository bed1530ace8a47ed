"""Several paths to the `recv` of 0.1.0, which knows only one."""

from fectunnel.net.addresses import HostPort
from tests.compat.versions import only
from tests.support.endpoints import Stream, echo, numbers


@only("0.1.0")
def test_paths_are_used_one_at_a_time_and_send_says_so(bench, release):
    target, client = bench.application(echo), bench.application()
    recv = release.start(bench, "recv", target.address)
    relays = {name: bench.relay(recv.address) for name in ("first", "second")}
    paths = [f"to={HostPort(*relay.address)},name={name}" for name, relay in relays.items()]
    send = bench.send(None, path=paths)
    send.wait_for_log("too old for several paths, so they are used one at a time")
    with Stream(client, send.address, interval=0.005) as stream:
        stream.wait_at(client, 20)
        idle, used = sorted(relays, key=lambda name: len(relays[name].forward.slots))
        assert not relays[idle].forward.slots
        for dead, live in (used, idle), (idle, used):
            relays[dead].target, relays[live].target = None, recv.address
            send.wait_for_log(f"traffic now goes by path {live}")
            stream.wait_at(client, 20)
            assert [send.metric("path_up", path=name) for name in (dead, live)] == [0, 1]
    arrived = numbers(target.received)
    assert arrived == sorted(set(arrived))
    assert len(set(target.sources)) == 1
    assert recv.metric("drops_total", reason="protocol_violation") == 0

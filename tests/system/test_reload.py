"""SIGHUP on real daemons."""

import signal

from fectunnel.codes.parameters import Code
from tests.support.endpoints import Stream, echo, numbers
from tests.support.processes import ANY_PORT
from tests.support.relay import drop_numbered
from tests.support.waiting import wait_for

FIRST, SECOND, THIRD = Code(10, 5, 2), Code(8, 4, 2), Code(6, 3, 2)


def write(file, **settings):
    file.write_text("".join(f'{name} = "{value}"\n' for name, value in settings.items()))


def reload(daemon, file, expected, **settings):
    write(file, **settings)
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait_for_log(expected)


def codes(daemon):
    samples = daemon.scrape().samples
    return [sample.labels["code"] for sample in samples if sample.name == "fectunnel_code_peers"]


def wait_for_code(daemon, code):
    wait_for(lambda: codes(daemon) == [str(code)], f"{daemon.role} to use {code}")


def test_one_setting_changes_at_either_end_under_loss_and_nothing_is_lost(bench, tmp_path):
    send_file, recv_file = tmp_path / "send.toml", tmp_path / "recv.toml"
    write(send_file, code=FIRST, mtu=1400)
    write(recv_file, code=FIRST, mtu=1300)
    client, send, _, recv, target = bench.tunnel(
        send={"config": send_file, "code": None},
        recv={"config": recv_file},
        forward=drop_numbered(lambda number: number % 16 >= 14),
        backward=drop_numbered(lambda number: number % 16 >= 14),
        reply=echo,
    )
    with Stream(client, send.address, interval=0.005) as stream:
        stream.wait_at(client, 30)
        reload(send, send_file, "reloaded: code changed", code=SECOND, mtu=1400)
        wait_for_code(send, SECOND)
        stream.wait_at(client, 30)
        assert codes(recv) == [str(FIRST)]
        reload(recv, recv_file, "reloaded: code changed", code=THIRD, mtu=1300)
        wait_for_code(recv, THIRD)
        stream.wait_at(client, 30)
    sent = list(range(len(stream.sent_at)))
    assert numbers(client.wait_for(len(sent))) == numbers(target.received) == sent
    assert len(set(target.sources)) == 1
    assert codes(send) == [str(SECOND)]
    assert (send.metric("path_mtu_bytes"), recv.metric("path_mtu_bytes")) == (1400, 1300)
    assert min(end.metric("datagrams_repaired_total") for end in (send, recv)) > 5


def test_a_bad_file_changes_nothing_and_a_fixed_setting_asks_for_a_restart(bench, tmp_path):
    file = tmp_path / "send.toml"
    write(file, code=FIRST)
    tunnel = bench.tunnel(send={"config": file, "code": None})
    send = tunnel.send
    reload(send, file, "not reloaded, so nothing changes: .*mtu", code=SECOND, mtu="huge")
    tunnel.put(b"after a bad file")
    assert tunnel.target.wait_for(1) == [b"after a bad file"]
    assert codes(send) == [str(FIRST)]

    reload(send, file, "a new log_format needs a restart", code=FIRST, log_format="json")
    send.wait_for_log("reloaded: nothing changed")
    assert "{" not in send.log


def test_resending_is_switched_while_running_and_replies_follow(bench, tmp_path):
    file, weak = tmp_path / "send.toml", Code(4, 1, 1)
    write(file, code=weak)
    client, send, _, recv, _ = bench.tunnel(
        send={"config": file, "code": None},
        forward=drop_numbered(lambda number: number % 16 >= 13),
        backward=drop_numbered(lambda number: number % 16 >= 13),
        reply=echo,
    )

    def wait_for_method(method):
        for daemon in (send, recv):
            daemon.wait_for_metric("repair_peers", method=method)

    def copies():
        return [daemon.metric("copies_sent_total") for daemon in (send, recv)]

    with Stream(client, send.address, interval=0.005) as stream:
        stream.wait_at(client, 30)
        assert copies() == [0, 0]
        reload(send, file, "reloaded: resend changed", code=weak, resend="on")
        wait_for_method("copies+code")
        wait_for(lambda: min(copies()) > 0, "copies both ways", poll=0.05)
        write(file, code=weak, resend="off")
        send.process.send_signal(signal.SIGHUP)
        wait_for_method("code")
        before = copies()
        stream.wait_at(client, 30)
        assert copies() == before


def test_a_rekey_over_a_long_round_trip_is_not_taken_for_silence(bench, tmp_path):
    file = tmp_path / "send.toml"
    write(file, mtu=1400)
    recv, client = bench.recv(bench.application(echo).address), bench.application()
    far = bench.start("emulate", listen=ANY_PORT, to=recv.address, delay="800ms")
    relay = bench.relay(far.address)
    send = bench.send(relay.address, config=file)
    with Stream(client, send.address):
        client.wait_for(1)
        port, logged = relay.client, len(send.log)
        reload(send, file, "reloaded: mtu changed", mtu=1300)
        send.wait_for_metric("handshakes_total", 2)
    assert "no answer" not in send.log[logged:]
    assert relay.client == port


def test_late_drop_is_switched_on_and_then_counts_what_a_narrow_link_cannot_take(bench, tmp_path):
    file, client, target = tmp_path / "send.toml", bench.application(), bench.application()
    write(file)
    to = bench.recv(target.address).address
    link = bench.start("emulate", listen=ANY_PORT, to=to, rate="20kbit", queue="5s")
    flags = {"listen": ANY_PORT, "to": link.address, "metrics": ANY_PORT, "config": file}
    send = bench.start("send", key_file=bench.key_file, **flags)
    send.wait_for_log("connected")
    reload(send, file, "reloaded: late changed", late="drop")
    with Stream(client, send.address, interval=0.005, count=10_000):
        send.wait_for_metric("drops_total", reason="would_be_late")

import time

import pytest

from fectunnel.cli import main
from tests.support import clock
from tests.support.endpoints import echo, numbers
from tests.support.processes import ANY_PORT
from tests.support.waiting import wait_for


def emulate(bench, target, **flags):
    return bench.start("emulate", listen=ANY_PORT, to=target.address, metrics=ANY_PORT, **flags)


def test_each_way_has_its_own_loss_and_every_drop_is_counted(bench):
    target, client = bench.application(echo), bench.application()
    relay = emulate(
        bench, target, loss="worst:W=4,B=1,N=1", reverse_loss="worst:W=3,B=1,N=1", mtu=128
    )
    address = relay.address
    client.send(bytes(101), address)
    for number in range(41):
        client.send(b"%100d" % number, address)
    assert numbers(target.wait_for(31)) == [number for number in range(41) if number % 4 != 3]
    assert numbers(client.wait_for(21)) == [number for number in range(41) if number % 4 < 2]

    metrics = relay.scrape()
    assert metrics.value("emulator_drops_total", direction="forward", reason="mtu") == 1
    assert metrics.value("emulator_drops_total", direction="reverse", reason="loss") == 10
    assert metrics.value("emulator_drops_total") == 21
    assert metrics.value("emulator_bytes_out_total", direction="forward") == 3100
    assert relay.stop() == 0
    assert "forward: 42 in, 31 out, 0 duplicated, 0 reordered, 11 dropped (loss 10," in relay.log


def test_clients_get_their_own_ports_and_replies_are_delayed_too(bench):
    target = bench.application(echo)
    relay = emulate(bench, target, delay="100ms", max_clients=2)
    address, clients = relay.address, [bench.application() for _ in range(3)]
    started = time.monotonic()
    with clock.held():  # a flow that has rested would make room
        for client, datagram in zip(clients, (b"", b"second", b"refused"), strict=True):
            client.send(datagram, address)
    assert [client.wait_for(1) for client in clients[:2]] == [[b""], [b"second"]]
    assert time.monotonic() - started >= 0.2
    assert len(set(target.sources)) == relay.metric("emulator_clients") == 2
    assert relay.metric("emulator_drops_total", direction="forward", reason="flow_limit") == 1


def test_a_seed_loses_the_same_datagrams_again(bench):
    targets = [bench.application() for _ in range(3)]
    relays = [
        emulate(bench, target, loss="iid:50%", seed=seed)
        for target, seed in zip(targets, (7, 7, 8), strict=True)
    ]
    client, arrived = bench.application(), []
    for relay, target in zip(relays, targets, strict=True):
        address = relay.address
        for number in range(60):
            client.send(b"%d" % number, address)
        relay.wait_for_metric("emulator_datagrams_in_total", 60)
        arrived.append(target.wait_for(relay.metric("emulator_datagrams_out_total")))
    assert arrived[0] == arrived[1] != arrived[2]


def test_an_outage_takes_the_reply_to_what_crossed_before_it(bench, tmp_path):
    (tmp_path / "a.delay").write_text("# one-way, every 1s\n300\n")
    relay = emulate(
        bench,
        bench.application(echo),
        delays=tmp_path / "a.delay",
        outages="iid:100%,tick=10ms",
        clean_for="200ms",
    )
    client = bench.application()
    client.send(b"in time", relay.address)
    relay.wait_for_metric("emulator_drops_total", direction="reverse", reason="outage")
    client.send(b"too late", relay.address)
    relay.wait_for_metric("emulator_drops_total", direction="forward", reason="outage")
    assert "reverse: delay 300ms; both ways: outages iid:100%,tick=10ms, clean for" in relay.log


def test_a_recorded_stall_holds_what_fits_in_the_queue(bench, tmp_path):
    (tmp_path / "a.mahimahi").write_text("50000\n")
    relay = emulate(bench, bench.application(), capacity=tmp_path / "a.mahimahi", queue=2)
    client = bench.application()
    for _ in range(5):
        client.send(b"stalled", relay.address)
    relay.wait_for_metric("emulator_datagrams_in_total", 5)
    assert relay.stop() == 0
    assert "5 dropped (queue 3, shutdown 2)" in relay.log


def test_each_way_has_its_own_policer_which_passes_its_depth(bench):
    target, client = bench.application(echo), bench.application()
    relay = emulate(bench, target, policer="1kbit,depth=75kB", reverse_policer="1kbit,depth=45kB")
    address = relay.address
    for number in range(8):
        client.send(b"%14972d" % number, address)  # 15 kB of IP, which takes 2 min to earn
    relay.wait_for_metric("emulator_drops_total", 3, direction="forward", reason="policer")
    relay.wait_for_metric("emulator_drops_total", 2, direction="reverse", reason="policer")
    assert numbers(target.wait_for(5)) == [0, 1, 2, 3, 4]
    assert numbers(client.wait_for(3)) == [0, 1, 2]
    assert relay.stop() == 0
    assert "policer 1kbit/s,depth=75kB" in relay.log
    assert "8 in, 5 out, 0 duplicated, 0 reordered, 3 dropped (policer 3)" in relay.log


def test_a_policer_refills_at_its_rate(bench):
    target, client = bench.application(), bench.application()
    address = emulate(bench, target, policer="80kbit,depth=2kB").address
    started = time.monotonic()

    def five_have_passed():
        client.send(bytes(972), address)
        return len(target.received) >= 5

    wait_for(five_have_passed, "the bucket to refill")
    assert len(target.received) <= 2 + 10 * (time.monotonic() - started)


def test_a_queue_in_bytes_counts_whole_ip_packets(bench, tmp_path):
    (tmp_path / "a.mahimahi").write_text("50000\n")
    relay = emulate(bench, bench.application(), capacity=tmp_path / "a.mahimahi", queue="1kB")
    client = bench.application()
    for _ in range(10):
        client.send(bytes(100), relay.address)
    relay.wait_for_metric("emulator_datagrams_in_total", 10)
    assert relay.stop() == 0
    assert "10 dropped (shutdown 7, queue 3)" in relay.log


def test_what_is_in_flight_at_the_end_is_counted(bench):
    relay = emulate(bench, bench.application(), delay="60s")
    bench.application().send(b"late", relay.address)
    relay.wait_for_metric("emulator_held_datagrams", direction="forward")
    assert relay.stop() == 0
    assert "1 dropped (shutdown 1)" in relay.log


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--delay 20", "--delay: the duration '20' needs a unit"),
        ("--reverse-duplicate 5", "--reverse-duplicate: '5' is not from 0% to 100%"),
        ("--rate 2Mbps", "--rate: '2Mbps' is not a bit rate"),
        ("--rate 1Mbit --reverse-queue 5", "--reverse-queue needs --reverse-rate"),
        ("--reverse-policer 1Mbit,depth=3kB --reverse-queue 5", "a policer queues nothing"),
        ("--mtu 1.5k", "--mtu: '1.5k' is not a whole number"),
        ("--loss trace:absent", "cannot read the trace absent: No such file"),
        ("--to :7000", "needs both a host and a port"),
        ("--listen {target}", "round in circles"),
    ],
)
def test_bad_flags_are_explained(bench, capsys, flags, complaint):
    target = "{}:{}".format(*bench.application().address)
    command = f"emulate --listen 127.0.0.1:0 --to {target} {flags.format(target=target)}"
    assert main(command.split()) == 2
    assert complaint in capsys.readouterr().err

"""What running daemons report, held against what the test did to their link."""

import json
import re
import shutil
import socket
import subprocess
from contextlib import closing
from datetime import datetime
from itertools import groupby
from pathlib import Path

import pytest

from fectunnel.daemons.daemon import DROP_REASONS
from fectunnel.protocol import wire
from fectunnel.protocol.repair.protection import METHODS
from tests.support.processes import CODE, Bench
from tests.support.relay import drop_numbered, is_slot
from tests.support.waiting import wait_for

METRICS_PAGE = Path(__file__).parents[2] / "docs" / "metrics.md"

COUNT, SIZE = 80, 300
LOST_SLOTS = {5, 20, 21, 22, *range(40, 60)}  # the last burst is beyond repair


def kind_of(packet):
    if is_slot(packet):
        return "data" if len(packet) > SIZE else "parity"
    return "control" if packet[0] << 24 & wire.KIND_MASK == wire.CONTROL else "handshake"


@pytest.fixture(scope="module")
def tunnel(tmp_path_factory, own_loopback):
    """A tunnel that has carried COUNT datagrams, a slot each, and lost LOST_SLOTS."""
    bench = Bench(tmp_path_factory.mktemp("observed"), may_fork=True)
    with own_loopback(), closing(bench):
        tunnel = bench.tunnel(
            recv={"log_format": "json", "status_interval": "1s"},
            forward=drop_numbered(LOST_SLOTS.__contains__),
        )
        link = tunnel.relay.forward
        for number in range(COUNT):
            tunnel.put(bytes([number]) * SIZE)
            wait_for(lambda n=number: list(map(kind_of, link.packets)).count("data") > n, "a slot")
        wait_for(lambda: bytes([COUNT - 1]) * SIZE in tunnel.target.received, "the last datagram")
        tunnel.recv.wait_for_metric("link_lost_packets_total", len(LOST_SLOTS))
        yield tunnel


def test_datagram_counters_match_the_injected_loss(tunnel):
    sent, received = tunnel.send.scrape(), tunnel.recv.scrape()
    delivered = len(tunnel.target.received)
    dropped = list(map(kind_of, tunnel.relay.forward.dropped)).count("data")
    repaired = dropped - (COUNT - delivered)
    assert 0 < repaired < dropped
    assert sent.value("datagrams_in_total") == COUNT
    assert sent.value("application_bytes_total") == COUNT * (SIZE + 28)
    assert received.value("datagrams_delivered_total") == delivered
    assert received.value("datagrams_lost_total") == COUNT - delivered
    assert received.value("datagrams_repaired_total") == repaired
    assert received.value("repair_delay_seconds_count") == repaired


def test_link_counters_match_the_injected_loss(tunnel):
    received = tunnel.recv.scrape()
    fates = [not each.passed_on for each in tunnel.relay.forward.record if is_slot(each.packet)]
    bursts = [len(list(run)) for is_lost, run in groupby(fates) if is_lost]
    assert bursts == [1, 3, 20]
    assert received.value("link_lost_packets_total") == sum(bursts)
    assert received.value("link_burst_packets_sum") == sum(bursts)
    for bound in ("1.0", "2.0", "3.0", "16.0", "32.0", "+Inf"):
        within = sum(length <= float(bound) for length in bursts)
        assert received.value("link_burst_packets_bucket", le=bound) == within


@pytest.mark.parametrize("kind", ["data", "parity", "control", "handshake"])
def test_wire_counters_match_the_relay(tunnel, kind):
    def agree(daemon, direction, packets):
        metrics, labels = daemon.scrape(), {"direction": direction, "kind": kind}
        sizes = [len(packet) for packet in packets if kind_of(packet) == kind]
        counted = [metrics.value(f"wire_{unit}_total", **labels) for unit in ("packets", "bytes")]
        return sizes and counted == [len(sizes), sum(sizes)]

    # Parity and reports may still be on their way, so look until both are of the same moment.
    link = tunnel.relay.forward
    wait_for(lambda: agree(tunnel.send, "sent", link.packets), "send's counters")
    wait_for(
        lambda: agree(tunnel.recv, "received", [p for each in link.record for p in each.passed_on]),
        "recv's counters",
    )


def test_gauges_describe_the_connection(tunnel):
    metrics = tunnel.send.scrape()
    assert [metrics.value(name) for name in ("peers", "flows")] == [1, 1]
    assert metrics.value("code_peers", code=str(CODE)) == 1
    assert metrics.value("path_mtu_bytes") >= 576


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_promtool_accepts_the_metrics(tunnel):
    for daemon in (tunnel.send, tunnel.recv):
        page = daemon.get("/metrics")[1]
        result = subprocess.run(
            ["promtool", "check", "metrics"], input=page, capture_output=True, text=True
        )
        assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_every_series_and_drop_reason_is_documented(tunnel):
    text = METRICS_PAGE.read_text().partition("\n## Series")[2]
    first_column = re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
    rows = set(re.findall(r"\w+", " ".join(first_column)))
    series = set(re.findall(r"^# TYPE (\S+)", tunnel.send.get("/metrics")[1], re.MULTILINE))
    assert all(name.startswith("fectunnel_") for name in series)
    linux_only = {name for name in rows if name.startswith("fectunnel_process_")}
    assert rows == series | linux_only | set(DROP_REASONS)
    assert [method for method in METHODS if f"`{method}`" not in text] == []


def test_start_up_says_what_is_protected_and_at_what_cost(tunnel):
    assert re.search(
        r"^\S+ info +ready: sending datagrams from \S+ to \S+; repair within 1s, by code 10,5,2: "
        r"in any 11 packets, a burst of 5 or any 2, adding about 55\.6%$",
        tunnel.send.log,
        re.MULTILINE,
    )


def test_json_summaries_add_up_to_the_injected_loss(tunnel):
    def lines():
        return [json.loads(line) for line in tunnel.recv.log.split("\n")[:-1]]

    def totals():
        return [sum(line.get(name, 0) for line in lines()) for name in ("slots_lost", "delivered")]

    wait_for(lambda: totals() == [len(LOST_SLOTS), len(tunnel.target.received)], "the summaries")
    assert any(re.search("loss .*% before repair, .*% after", line["message"]) for line in lines())
    assert all(datetime.fromisoformat(line["time"]).tzinfo and line["level"] for line in lines())


def test_health_and_readiness_follow_the_far_end(bench):
    bench.key_file.chmod(0o644)
    relay = bench.relay()
    send, recv = bench.send(relay.address), bench.recv(bench.application().address)
    assert (send.get("/healthz")[0], send.get("/readyz")[0], send.metric("ready")) == (200, 503, 0)
    assert (recv.get("/healthz")[0], recv.get("/readyz")[0]) == (200, 200)

    relay.target = recv.address
    wait_for(lambda: send.get("/readyz")[0] == 200, "send to be ready")

    key = bench.key_file.read_text().rstrip("=")
    for daemon in (send, recv):
        assert "warning other users can read the key file" in daemon.log
        assert key not in daemon.log + daemon.get("/metrics")[1]


def test_an_idle_metrics_client_does_not_spoil_the_exit(bench):
    recv = bench.recv(bench.application().address, env={})  # a fork would skip Python's own exit
    host, port = recv.wait_for_log(r"metrics on http://(\S+):(\d+)/").groups()
    with socket.create_connection((host, int(port))):
        assert recv.get("/healthz")[0] == 200
        assert recv.stop() == 0
    assert recv.log.endswith(" stopped\n")

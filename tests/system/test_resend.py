"""Real daemons that choose their own repair."""

import re
import shutil
import signal
import subprocess
import time

import pytest

from tests.support.endpoints import Stream, numbers
from tests.support.processes import CODE
from tests.support.relay import drop_numbered
from tests.support.waiting import wait_for

LOST_SLOTS = {5, 20, 21}


def test_copies_show_in_the_metrics_and_the_status_lines(bench):
    client, send, _, recv, target = bench.tunnel(
        send={"code": None}, forward=drop_numbered(LOST_SLOTS.__contains__)
    )
    with Stream(client, send.address, interval=0.005, size=800, count=40):
        assert numbers(target.wait_for(40)) == list(range(40))
    sent, received = send.scrape(), recv.scrape()
    copies = received.value("copies_received_total")
    assert copies - received.value("copies_needless_total") <= len(LOST_SLOTS)
    assert min(copies, sent.value("copies_sent_total")) > 0
    assert sent.value("wire_bytes_total", direction="sent", kind="copy") > 800
    assert received.value("datagrams_repaired_total") == len(LOST_SLOTS)
    in_use = [s.labels["method"] for s in sent.samples if "method" in s.labels and s.value]
    assert [method.split("+")[0] for method in in_use] == ["copies"]
    assert send.stop() == recv.stop() == 0
    assert re.search(r"out: 40 datagrams, \S+ repair bytes \([1-9]\d* retransmissions\)", send.log)
    assert re.search(r"3 repaired, 0 lost\), [1-9]\d* retransmissions \(\d+ needless\)", recv.log)


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ({"code": None}, "copies"),
        ({"code": None, "resend": "off"}, "none"),
        ({"code": CODE}, "code"),
        ({"code": CODE, "resend": "on"}, "copies+code"),
    ],
    ids=str,
)
def test_the_flags_choose_the_way_of_repair(bench, flags, method):
    tunnel = bench.tunnel(send=flags | {"status_interval": "1s"})
    tunnel.put(b"data")
    assert tunnel.send.wait_for_log(r"now repairing by (\S+)\n")[1] == method
    assert tunnel.send.metric("repair_peers", method=method) == 1
    assert tunnel.send.metric("repair_peers") == 1


@pytest.mark.skipif(not shutil.which("nft"), reason="needs nftables")
def test_a_firewall_drops_single_packets_of_a_frame_and_they_are_repaired(namespace, bench):
    """One send with segmentation offload would be one packet to it, and die whole."""
    frames, per_frame = 45, 16
    target, client = bench.application(), bench.application()
    recv = bench.recv(target.address)
    send = bench.send(recv.address, code=None, resend="off")
    recv.wait_for_log("connected; replies")
    rules = f"""table inet lossy {{
        chain in {{
            type filter hook input priority 0
            udp dport {recv.address[1]} numgen inc mod 33 == 9 drop
        }}
    }}"""
    subprocess.run(["nft", "-f", "-"], input=rules, text=True, check=True)
    entrance = send.address
    for frame in range(frames):
        # While `send` is stopped the frame queues up, so it is read as one batch.
        send.process.send_signal(signal.SIGSTOP)
        for number in range(frame * per_frame, (frame + 1) * per_frame):
            client.send(b"%1200d" % number, entrance)
        send.process.send_signal(signal.SIGCONT)
        time.sleep(1 / 30)
    wait_for(lambda: frames * per_frame - 1 in numbers(target.received), "the last datagram")
    recv.wait_for_metric("link_burst_packets_count", 10)
    received = recv.scrape()
    assert received.value("link_burst_packets_sum") == received.value("link_burst_packets_count")
    assert received.value("datagrams_lost_total") < received.value("datagrams_repaired_total") / 3

"""The bonding benchmark's links and its table."""

import os
import socket
from contextlib import ExitStack
from time import monotonic

import pytest

from benchmarks.bonding.__main__ import _table
from benchmarks.bonding.loads import Job, Outcome
from benchmarks.bonding.network import FAR_HOST, LEAD, Network
from fectunnel.channels import parse_loss
from fectunnel.channels.link import Link
from tests.support.namespaces import unavailable
from tests.support.waiting import PATIENCE

_NO_NETWORK = unavailable() or (not os.access("/dev/net/tun", os.W_OK) and "it needs /dev/net/tun")


@pytest.mark.skipif(bool(_NO_NETWORK), reason=str(_NO_NETWORK))
def test_a_source_address_picks_its_link_with_that_links_loss_and_delay():
    links = [Link(parse_loss("iid:100%")), Link(round_trip=0.2)]
    with ExitStack() as cleanup:
        network = Network(cleanup, links, 1, monotonic() + LEAD, False)
        with network.far.entered():
            sink = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sink.bind((FAR_HOST, 0))
        sink.settimeout(PATIENCE)
        sent_at = monotonic()
        for address in network.addresses:
            with network.near.entered(), socket.socket(type=socket.SOCK_DGRAM) as source:
                source.bind((address, 0))
                source.sendto(bytes(1000), sink.getsockname())
        assert sink.recvfrom(2000)[1][0] == network.addresses[1]
        assert monotonic() - sent_at >= 0.1
        assert network.bytes_on_links()[1] >= 1028


def test_a_column_shows_its_best_setting_as_the_mean_of_the_seeds():
    def run(subject, missing):
        return Job("row", [], "", "stream", subject, 1, 1, False), Outcome(2, [], missing, 0.1)

    done = [run("peer a", 0.01), run("peer a", 0.05), run("peer b", 0.02), run("peer b", 0.03)]
    assert _table(done).splitlines()[::2] == ["| Links | peer |", "| row | 2.50%, +10%, 2.0 |"]

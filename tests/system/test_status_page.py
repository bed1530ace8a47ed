"""/status and the page at /, from live daemons."""

import json
import time
from contextlib import closing

import pytest

from tests.support.browser import CHROMIUM, Browser
from tests.support.endpoints import Stream
from tests.support.processes import CODE
from tests.support.relay import bursts, drop_numbered
from tests.support.waiting import wait_for


def status(daemon):
    """Waits out a stall of a busy machine, which shows as a path that is down."""

    def read():
        told = json.loads(daemon.get("/status")[1])
        return told["ready"] and [path["state"] for path in told["paths"]] == ["up"] and told

    return wait_for(read, "one working path", poll=0.1)


@pytest.fixture
def tunnel(bench):
    tunnel = bench.tunnel(forward=drop_numbered(bursts(CODE)))
    with Stream(tunnel.client, tunnel.send.address, interval=0.01, count=10_000):
        wait_for(lambda: status(tunnel.send)["out"]["loss_before"]["part"], "loss", poll=0.1)
        yield tunnel


def test_each_end_tells_of_the_loss_and_its_repair_and_not_of_the_key(bench, tunnel):
    for end, direction, other in (tunnel.send, "out", "in"), (tunnel.recv, "in", "out"):
        told = status(end)
        assert (told["role"], told["peers"], told["flows"]) == (end.role, 1, 1)
        assert told[direction]["loss_before"]["recent"] > told[direction]["loss_after"]["recent"]
        assert told[other]["loss_after"] == {"part": 0, "whole": 0, "recent": None}
        (path,) = told["paths"]
        assert (path["share"], path["unused"]) == (1, None)
        assert path["queue_seconds"] >= 0
        assert path["rate_bytes_per_second"] or direction == "in"
        assert bench.key_file.read_text().strip() not in end.get("/")[1] + json.dumps(told)


def test_the_advised_rate_is_a_number_before_there_is_a_peer(bench):
    recv = bench.recv(bench.application().address)
    assert recv.get("/rate") == (200, "500000\n")
    assert json.loads(recv.get("/status")[1])["advised_rate"] == 500_000
    assert recv.metric("advised_rate_bytes_per_second") == 500_000 / 8


def test_the_advised_rate_follows_the_link(tunnel):
    wait_for(lambda: int(tunnel.send.get("/rate")[1]) != 500_000, "other advice", poll=0.1)


def test_the_history_has_what_happened_before_anyone_looked(bench):
    tunnel = bench.tunnel(forward=drop_numbered(bursts(CODE)))
    time.sleep(1.1)
    with Stream(tunnel.client, tunnel.send.address, interval=0.01, count=10_000):
        tunnel.send.wait_for_metric("path_lost_packets_total")
        time.sleep(1.2)
    samples = json.loads(tunnel.send.get("/history")[1])
    first, last = samples[0], samples[-1]
    assert (first["out"]["datagrams"], first["advised_rate"], first["queue_seconds"]) == (
        0,
        None,
        None,
    )
    assert last["out"]["loss_before"]["part"] > 0
    assert any(each["advised_rate"] and each["queue_seconds"] >= 0 for each in samples)
    assert last.keys() <= status(tunnel.send).keys()


def test_the_line_at_exit_names_no_way_of_repair(tunnel):
    assert tunnel.send.stop() == 0
    assert "repair bytes" in tunnel.send.log
    assert "repairing by none" not in tunnel.send.log


@pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed")
def test_the_page_plots_fits_a_phone_and_loads_nothing_else(tunnel, tmp_path):
    url = tunnel.send.wait_for_log(r"status page on (\S+)")[1]
    with closing(Browser(tmp_path / "profile")) as browser:
        wait_for(lambda: len(json.loads(tunnel.send.get("/history")[1])) > 3, "history", poll=0.1)
        browser.open(url)
        browser.wait_for("readings.length > 0")
        assert browser.evaluate("readings[0].uptime_seconds") == 0
        browser.wait_for("document.querySelectorAll('#out .curve').length == 3")
        browser.wait_for("document.querySelector('#rate .curve') !== null")
        browser.wait_for("document.querySelector('#queue .curve') !== null")
        assert browser.text("#rate b").endswith("Mbit/s")
        wait_for(lambda: "by a streaming code: " in browser.text("#advice"), "advice", poll=0.1)
        before, after = (browser.text(f"#out .loss_{when} b") for when in ("before", "after"))
        assert float(before.removesuffix("%")) > float(after.removesuffix("%"))

        name = "<img src=x>" * 4
        browser.evaluate(
            "{ const real = fetch; fetch = async (...request) => {"
            "  const status = await (await real(...request)).json();"
            f" status.paths[0].name = {name!r}; return Response.json(status); }} }}"
        )
        wait_for(lambda: browser.text("#paths td") == name, "the name as text", poll=0.1)
        backgrounds = set()
        for width, scheme in (1280, "light"), (340, "dark"):
            browser.look(width, scheme)
            assert browser.evaluate("document.documentElement.scrollWidth") <= width
            backgrounds.add(browser.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert len(backgrounds) == 2
        assert browser.errors == []
        assert set(browser.requests) == {url, url + "status", url + "history"}

        tunnel.send.kill()
        wait_for(lambda: browser.text("#state") == "not answering", "the page to tell", poll=0.1)

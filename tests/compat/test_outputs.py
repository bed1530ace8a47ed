"""What programs read: JSON, CSV, metrics, HTTP routes, log fields and the transport's counters."""

import csv
import json
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.compat.shapes import lost_keys
from tests.compat.versions import latest, since
from tests.support.endpoints import echo
from tests.support.processes import ANY_PORT, CODE
from tests.support.relay import drop_first

SIMULATIONS = {
    "tunnel": "--traffic voice --loss iid:5% --duration 10s",
    "tunnels": "--traffic steady --code auto --code 7,6,2 --loss iid:5% --duration 2s",
    "code alone": "--code 7,6,2 --loss iid:5% --slots 1e4",
    "sweep": "--code rs:8,4 --loss ge:alpha=0.01,beta=0.5 --sweep eps=0,0.1 --slots 1e4",
}


@pytest.mark.parametrize("arguments", SIMULATIONS.values(), ids=SIMULATIONS)
@latest
def test_simulate_keeps_its_keys_and_columns(both, tmp_path, arguments):
    def simulate(install):
        text = install.output("simulate", *arguments.split(), json=True, csv=tmp_path / "out.csv")
        return json.loads(text), next(csv.reader((tmp_path / "out.csv").read_text().splitlines()))

    (released, released_columns), (ours, columns) = map(simulate, both)
    assert lost_keys(released, ours) == []
    assert [column for column in released_columns if column not in columns] == []


@latest
def test_plan_keeps_its_keys(both):
    flags = {"loss": "iid:2%", "rate": "20pps", "size": 100, "target_loss": "1%", "json": True}
    released, ours = (json.loads(install.output("plan", **flags)) for install in both)
    assert released["advice"]
    assert lost_keys(released, ours) == []


def test_code_gives_the_same_facts(both):
    released, ours = (json.loads(each.output("code", "7,6,2x2", json=True)) for each in both)
    assert {key: ours.get(key) for key in released} == released


@latest
def test_probe_keeps_its_keys(both, bench):
    recv = both[0].start(bench, "recv", bench.application().address)
    flags = {"to": recv.address, "key_file": bench.key_file, "duration": "0.1s", "json": True}
    released, ours = (json.loads(install.output("probe", **flags)) for install in both)
    assert lost_keys(released, ours) == []


def test_the_transport_talks_to_the_other_and_keeps_its_counters(both, bench):
    target = bench.application(echo)
    released, ours = (
        client.ask("client", *server.start(bench, "recv", target.address).address, bench.key_file)
        for client, server in (both, both[::-1])
    )
    for result in (released, ours):  # a handshake that was sent twice is answered twice
        result["counters"]["dropped"].pop("replayed", None)
    assert released["answer"] == ours["answer"] == "hello"
    assert ours["extras"] == released["extras"]
    assert {key: ours["counters"].get(key) for key in released["counters"]} == released["counters"]


def start_daemons(install, bench, **flags):
    """Return its daemons by role, once they have carried, repaired and dropped something."""
    target, client = bench.application(echo), bench.application()
    recv = install.start(bench, "recv", target.address, **flags)
    relay = bench.relay(recv.address, drop_first(), drop_first())
    send = install.start(bench, "send", relay.address, code=CODE, **flags)
    client.send(b"a stranger", recv.address)
    client.send(b"hello", send.address)
    client.wait_for(1)
    return {"send": send, "recv": recv}


def series(daemon):
    return {
        (sample.name, family.type, *sorted(sample.labels.items()))
        for family in text_string_to_metric_families(daemon.get("/metrics")[1])
        for sample in family.samples
    }


def test_every_series_and_route_is_still_served(both, bench):
    """A series with a further label is a new one: queries that match on labels would break."""
    released, ours = (start_daemons(install, bench) for install in both)
    flags = {"listen": ANY_PORT, "to": bench.application().address, "metrics": ANY_PORT}
    for install, daemons in zip(both, (released, ours), strict=True):
        daemons["emulate"] = bench.start("emulate", install.env, **flags)
        daemons["emulate"].wait_for_log("ready: ")
    routes = re.findall(r" (/\w+)", both[0].output("recv", "--help"))
    assert "/readyz" in routes
    for role, daemon in released.items():
        assert series(daemon) - series(ours[role]) == set(), role
        for route in routes:
            assert ours[role].get(route)[0] == daemon.get(route)[0] == 200, (role, route)


@since("0.2.0")
def test_the_status_page_and_its_json_keep_their_keys(both, bench):
    released, ours = (start_daemons(install, bench) for install in both)
    for role, daemon in released.items():
        was, now = (json.loads(each.get("/status")[1]) for each in (daemon, ours[role]))
        assert was["paths"]
        assert lost_keys(was, now) == []
        assert (now["role"], now["peers"], now["in"]["datagrams"]) == (role, 1, 1)
        status, page = ours[role].get("/")
        assert (status, page[:15].lower()) == (200, "<!doctype html>")
    assert json.loads(ours["recv"].get("/status")[1])["drops"]["malformed"] == 1


@since("0.2.0")
def test_every_kind_of_advice_can_still_be_given(both):
    """tests/daemons/test_advice.py checks when each is given."""
    released, ours = (set(install.ask("advice")) for install in both)
    assert "link_full" in released
    assert released - ours == set()


@latest
def test_json_logs_keep_their_fields(both, bench):
    def log_lines(install):
        daemons = start_daemons(install, bench, log_format="json")
        daemons["recv"].wait_for_log("malformed")
        assert [daemon.stop() for daemon in daemons.values()] == [0, 0]
        return [json.loads(line) for each in daemons.values() for line in each.log.splitlines()]

    released, ours = map(log_lines, both)
    assert {"reason", "repaired"} <= {key for line in released for key in line}
    assert [line for line in released if all(lost_keys(line, each) for each in ours)] == []
    assert {line["level"] for line in ours} >= {line["level"] for line in released}

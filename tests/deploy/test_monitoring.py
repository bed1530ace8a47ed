"""The dashboard, the alert rules and the documented queries, against a real Prometheus."""

import http.client
import json
import math
import re
import shutil
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlencode

import pytest

from tests.support.endpoints import LOOPBACK, Stream, echo
from tests.support.processes import ANY_PORT
from tests.support.waiting import PATIENCE, wait_for

yaml = pytest.importorskip("yaml")

ROOT = Path(__file__).parents[2]
ALERTS = ROOT / "deploy/monitoring/alerts.yml"
ALERT_CASES = Path(__file__).with_name("alert_cases.yml")
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ROOT / "deploy/monitoring/dashboard.json").read_text())


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def dashboard_queries():
    """With the variables filled in, as Grafana does."""
    (job,) = DASHBOARD["templating"]["list"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", job["query"]).groups()
    return [f'{metric}{{{label}!=""}}'] + [
        target["expr"].replace("$job", job["allValue"]).replace("$__rate_interval", "1m")
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
    ]


def alert_queries():
    """Without their thresholds, which a sound tunnel does not reach."""
    return [re.fullmatch(r"(?s)(.*)(>|==) [\d.]+\s*", rule["expr"])[1] for rule in RULES]


def documented_queries():
    blocks = re.findall(r"(?s)```promql\n(.*?)```", (ROOT / "docs/metrics.md").read_text())
    assert blocks
    return [query for block in blocks for query in block.split("\n\n")]


class Prometheus:
    def __init__(self, port):
        self._port = port

    def get(self, path):
        with closing(http.client.HTTPConnection(LOOPBACK, self._port, PATIENCE)) as connection:
            connection.request("GET", f"/api/v1/{path}")
            answer = json.load(connection.getresponse())
        assert answer["status"] == "success", answer
        return answer["data"]

    def health_of_rules(self):
        (group,) = self.get("rules")["groups"]
        return [rule["health"] for rule in group["rules"]]

    def has_data(self, query):
        series = self.get(f"query?{urlencode({'query': query})}")["result"]
        return any(math.isfinite(float(each["value"][1])) for each in series)


@contextmanager
def scraping(daemons, directory):
    jobs = [
        {
            "job_name": daemon.role,
            "static_configs": [{"targets": [daemon.wait_for_log(r"http://(\S+)/metrics")[1]]}],
        }
        for daemon in daemons
    ]
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(ALERTS)],
        "scrape_configs": jobs,
    }
    (directory / "prometheus.yml").write_text(yaml.safe_dump(config))
    command = [
        "prometheus",
        f"--config.file={directory}/prometheus.yml",
        f"--storage.tsdb.path={directory}/data",
        f"--web.listen-address={LOOPBACK}:0",
    ]
    log = directory / "prometheus.log"
    with log.open("wb") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            wait_for(lambda: "Server is ready" in log.read_text(), "Prometheus to start")
            listening = wait_for(
                lambda: re.search(r'"Listening on".* address=\S+:(\d+)', log.read_text()),
                "Prometheus to listen",
            )
            yield Prometheus(int(listening[1]))
        finally:
            process.kill()


@needs("prometheus")
def test_every_query_finds_data_in_live_daemons(bench, tmp_path):
    recv = bench.recv(bench.application(echo).address)
    link = bench.start(
        "emulate", listen=ANY_PORT, to=recv.address, metrics=ANY_PORT, loss="iid:10%", seed=1
    )
    # A code and copies together fill both their panels, and --loss fills that of drops.
    send = bench.send(link.address, resend="on", loss="iid:5%", seed=1)
    with (
        Stream(bench.application(), send.address, interval=0.01),
        scraping([send, link, recv], tmp_path) as prometheus,
    ):
        for query in dashboard_queries() + alert_queries() + documented_queries():
            wait_for(lambda query=query: prometheus.has_data(query), f"data from {query}")
        assert not prometheus.has_data("rate(fectunnel_misspelt_total[1m])")
        wait_for(lambda: "unknown" not in prometheus.health_of_rules(), "each rule to be tried")
        assert prometheus.health_of_rules() == ["ok"] * len(RULES)

    named = re.findall(r'reason=~"(.*?)"', ALERTS.read_text())
    real = {sample.labels.get("reason") for sample in recv.scrape().samples}
    assert set("|".join(named).split("|")) <= real


@needs("promtool")
def test_alerts_fire_and_stay_quiet_as_their_cases_say():
    result = subprocess.run(
        ["promtool", "test", "rules", ALERT_CASES], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_has_a_case_that_fires_and_one_that_does_not():
    cases = {
        (case["alertname"], "exp_alerts" in case)
        for test in yaml.safe_load(ALERT_CASES.read_text())["tests"]
        for case in test["alert_rule_test"]
    }
    assert cases == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}

"""The image and the compose lab on a real engine. Only `make lab-test` runs these."""

import json
import os
import re
import shutil
import subprocess
import time
import urllib.parse
import urllib.request
from contextlib import nullcontext
from pathlib import Path

import pytest

CACHE = Path(os.environ["LAB_CACHE"])
CHECKOUT = CACHE / "checkout"
RECORDINGS = CHECKOUT / "deploy" / "recordings"
HOST_USER = 1234
IMAGE = "deploy_send"  # as compose names it
FECTUNNEL_SERVICES = ["send", "recv", "emulate", "emulate-backup", "emulate-direct"]
SETTINGS = {
    "BASE_IMAGE": "lab-base/slim",
    "BUILD_IMAGE": "lab-base/tools",
    "FFMPEG_IMAGE": "lab-base/tools",
    "PROMETHEUS_IMAGE": "lab-base/prometheus",
    "WHEELS": "wheels",
    "DURATION": "30",
    "COMPOSE_DOCKER_CLI_BUILD": "0",
    "COMPOSE_HTTP_TIMEOUT": "300",
}
RECV = ["recv", "--listen", ":7000", "--to", "127.0.0.1:9", "--insecure"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout.strip()


def compose(*arguments):
    return run("docker-compose", *arguments, cwd=CHECKOUT / "deploy", env=os.environ | SETTINGS)


def inspect(container):
    return json.loads(run("docker", "inspect", container))[0]


def container_of(service):
    return f"deploy_{service}_1"


def health(container):
    return inspect(container)["State"]["Health"]


def wait_for(condition, seconds=180):
    give_up_at = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < give_up_at, f"still waiting after {seconds} s"
        time.sleep(1)


def prometheus(path, **parameters):
    url = f"http://127.0.0.1:9090/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=30) as answer:
        return json.load(answer)["data"]


def in_image(script):
    return run("docker", "run", "--rm", "--entrypoint", "sh", IMAGE, "-c", script)


@pytest.fixture(scope="session")
def own_loopback():
    """These tests already have a namespace, which they share with the engine."""
    return nullcontext


@pytest.fixture(scope="module")
def built():
    """Builds from a copy of the checkout, so that wheels and recordings stay out of it."""
    shutil.rmtree(CHECKOUT, ignore_errors=True)
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard").splitlines():
        if Path(name).is_file():
            (CHECKOUT / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(name, CHECKOUT / name)
    shutil.copytree(CACHE / "wheels", CHECKOUT / "wheels")
    os.chown(RECORDINGS, HOST_USER, HOST_USER)
    compose("build")
    run("docker", "image", "prune", "--force", "--filter", "until=24h")  # newer ones are cache


@pytest.fixture(scope="module")
def lab(built):
    """The lab once it has printed its comparison. Debian has no Grafana."""
    services = [name for name in compose("config", "--services").split() if name != "grafana"]
    try:
        compose("up", "--detach", *services)
        wait_for((RECORDINGS / "comparison.txt").exists, seconds=400)
        yield
    finally:
        (CACHE / "lab.log").write_text(compose("logs", "--no-color", "--timestamps"))
        compose("down", "--volumes")


@pytest.fixture
def start(built):
    containers = []

    def start(*arguments):
        containers.append(run("docker", "run", "--detach", "--health-interval", "2s", *arguments))
        return containers[-1]

    yield start
    run("docker", "rm", "--force", *containers)


def test_the_image_is_not_root(built):
    assert in_image("id -u; id -g").split() == ["65532", "65532"]


def test_the_image_has_no_compiler_and_no_key(built):
    names = "cc gcc g++ clang as ld"
    assert in_image(f"for name in {names}; do command -v $name; done; ls -A") == ""


def test_a_daemon_without_metrics_is_healthy_and_stops_cleanly(start):
    container = start(IMAGE, *RECV)
    wait_for(lambda: health(container)["Status"] == "healthy")
    wait_for(lambda: "ready:" in run("sh", "-c", 'docker logs "$0" 2>&1', container))
    run("docker", "stop", container)
    assert inspect(container)["State"]["ExitCode"] == 0


@pytest.mark.parametrize("source", ["variable", "file"])
def test_a_frozen_daemon_fails_its_health_check(start, tmp_path, source):
    config = tmp_path / "recv.toml"
    config.write_text('metrics = ":9000"\n')
    arguments = {
        "variable": ["--env", "FECTUNNEL_METRICS=127.0.0.1:9000", IMAGE, *RECV],
        "file": ["--volume", f"{config}:/recv.toml", IMAGE, *RECV, "--config", "/recv.toml"],
    }
    container = start(*arguments[source])
    wait_for(lambda: health(container)["Status"] == "healthy")
    run("docker", "kill", "--signal", "STOP", container)
    wait_for(lambda: any("timed out" in check["Output"] for check in health(container)["Log"]))
    assert health(container)["FailingStreak"] > 0


def test_the_tunnels_recording_is_better(lab):
    table = (RECORDINGS / "comparison.txt").read_text()
    print(f"\n{table}")
    rows = re.findall(r"(\w+) +(\d+) of .*? (\d+) of .* ([\d.]+)$", table, re.MULTILINE)
    scores = {path: (int(lost), int(damaged), float(ssim)) for path, lost, damaged, ssim in rows}
    direct_lost, direct_damaged, direct_ssim = scores["direct"]
    tunnel_lost, tunnel_damaged, tunnel_ssim = scores["tunnel"]
    assert tunnel_lost < direct_lost / 2
    assert tunnel_damaged < direct_damaged
    assert tunnel_ssim > direct_ssim
    wait_for(lambda: table in run("docker", "logs", container_of("sink")))


def test_the_recordings_belong_to_the_hosts_user(lab):
    owners = {path.name: path.stat().st_uid for path in RECORDINGS.glob("*.ts")}
    assert owners == dict.fromkeys(["source.ts", "direct.ts", "tunnel.ts"], HOST_USER)


def test_prometheus_sees_the_repairs_and_evaluates_the_alerts(lab):
    up = prometheus("query", query="max_over_time(up[1m]) == 1")["result"]
    assert {series["metric"]["job"] for series in up} == {"send", "recv", "emulate"}
    repaired = 'max_over_time(fectunnel_datagrams_repaired_total{job="recv"}[1m]) > 0'
    assert prometheus("query", query=repaired)["result"]
    resending = 'max_over_time(fectunnel_repair_peers{job="send", method=~"copies.*"}[1m]) > 0'
    assert prometheus("query", query=resending)["result"]
    by_path = 'max_over_time(fectunnel_path_up{job="send"}[1m]) > 0'
    paths = {series["metric"]["path"] for series in prometheus("query", query=by_path)["result"]}
    assert paths == {"main", "backup"}
    rules = [rule for group in prometheus("rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}


def test_ports_are_published_on_loopback_only(built):
    ports = re.findall(r"ports:\n((?: +- .*\n)+)", compose("config"))
    assert [entry.split() for entry in ports] == [
        ["-", "127.0.0.1:3000:3000/tcp"],
        ["-", "127.0.0.1:9090:9090/tcp"],
    ]


def test_the_lab_is_healthy_and_stops_cleanly(lab):
    containers = [container_of(service) for service in FECTUNNEL_SERVICES]
    wait_for(lambda: all(health(container)["Status"] == "healthy" for container in containers))
    for container in containers:
        assert any("answered 200" in check["Output"] for check in health(container)["Log"])
    compose("stop")
    exit_codes = {inspect(name)["State"]["ExitCode"] for name in compose("ps", "--quiet").split()}
    assert exit_codes == {0}


def test_the_slim_image_runs_a_daemon_without_numpy(start):
    arguments = [
        f"--build-arg={name}={SETTINGS[name]}" for name in ("BASE_IMAGE", "BUILD_IMAGE", "WHEELS")
    ]
    run("docker", "build", "--target", "slim", "--tag", "slim", *arguments, str(CHECKOUT))
    daemon = start("--read-only", "slim", *RECV, "--metrics", "127.0.0.1:9464")
    wait_for(lambda: health(daemon)["Status"] == "healthy")
    command = ["docker", "run", "--rm", "slim", "simulate", "--loss", "iid:1%"]
    assert "pip install numpy" in subprocess.run(command, capture_output=True, text=True).stderr


def test_the_adaptive_labs_encoder_fills_most_of_the_narrow_link(lab):
    files = "--file", "docker-compose.yml", "--file", "docker-compose.adaptive.yml"
    comparison = RECORDINGS / "comparison.txt"
    compose("down")
    comparison.unlink()
    try:
        compose(*files, "up", "--build", "--detach", "source", "emulate-backup")
        wait_for(comparison.exists, seconds=400)
    finally:
        (CACHE / "adaptive.log").write_text(compose(*files, "logs", "--no-color"))
    rate = (RECORDINGS / "tunnel.ts").stat().st_size * 8 / int(SETTINGS["DURATION"])
    print(f"\n{comparison.read_text()}{rate / 1e6:.2f} Mbit/s")
    assert 0.5 * 1.5e6 < rate < 1.5e6

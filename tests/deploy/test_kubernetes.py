"""The manifests as kustomize renders them, against the schemas and our own daemons."""

import base64
import copy
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from fectunnel.cli import build_parser
from fectunnel.config import sources
from fectunnel.protocol.handshake.keys import generate_key, holds_key
from tests.support.endpoints import LOOPBACK, Stream
from tests.support.processes import ANY_PORT
from tests.support.waiting import wait_for

kubernetes_validate = pytest.importorskip("kubernetes_validate")
yaml = pytest.importorskip("yaml")

MANIFESTS = Path(__file__).parents[2] / "deploy/kubernetes"
OLDEST_KUBERNETES = "1.30"

pytestmark = pytest.mark.skipif(not shutil.which("kubectl"), reason="kubectl is not installed")
each_folder = pytest.mark.parametrize("folder", ["recv", "sidecar"])


def kustomize(folder):
    # Some builds of kubectl first ask the cluster for its version, so name a closed port of ours.
    with socket.socket() as closed:
        closed.bind(ANY_PORT)
        cluster = {"server": f"http://{LOOPBACK}:{closed.getsockname()[1]}"}
        config = {
            "clusters": [{"name": "none", "cluster": cluster}],
            "contexts": [{"name": "none", "context": {"cluster": "none"}}],
            "current-context": "none",
        }
        (folder / "kubeconfig").write_text(yaml.safe_dump(config))
        environment = os.environ | {"KUBECONFIG": str(folder / "kubeconfig")}
        return subprocess.run(
            ["kubectl", "kustomize", folder], env=environment, capture_output=True, text=True
        )


def copy_without_key(folder, directory):
    return shutil.copytree(
        MANIFESTS / folder, directory / folder, ignore=shutil.ignore_patterns("key")
    )


@pytest.fixture(scope="module")
def rendered(tmp_path_factory):
    """Each folder's objects by kind."""
    key = generate_key()
    objects = {}
    for name in ("recv", "sidecar"):
        folder = copy_without_key(name, tmp_path_factory.mktemp("kubernetes"))
        (folder / "key").write_text(f"{key}\n")
        result = kustomize(folder)
        assert result.returncode == 0, result.stderr
        objects[name] = {each["kind"]: each for each in yaml.safe_load_all(result.stdout)}
    return objects


def tunnel_container(objects):
    pod = objects["Deployment"]["spec"]["template"]["spec"]
    containers = pod["containers"] + pod.get("initContainers", [])
    return next(each for each in containers if each["name"] == "fectunnel")


def variables(objects):
    """The container's environment, as the kubelet fills it from the Secret."""
    secrets = {objects["Secret"]["metadata"]["name"]: objects["Secret"]["data"]}
    found = {}
    for variable in tunnel_container(objects)["env"]:
        source = variable["valueFrom"]["secretKeyRef"]
        found[variable["name"]] = base64.b64decode(secrets[source["name"]][source["key"]]).decode()
    return found


def settings(objects):
    arguments = tunnel_container(objects)["args"]
    flags = build_parser(arguments[:1]).parse_args(arguments)
    return sources.load(vars(flags), variables(objects), None).config


def probes(objects):
    container = tunnel_container(objects)
    return [container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")]


def port_named(name, objects):
    port = next(each for each in tunnel_container(objects)["ports"] if each["name"] == name)
    return port["containerPort"], port["protocol"]


@each_folder
def test_objects_fit_the_schemas(rendered, folder):
    assert {"Deployment", "Secret"} <= rendered[folder].keys()
    for each in rendered[folder].values():
        kubernetes_validate.validate(each, OLDEST_KUBERNETES, strict=True)


@pytest.mark.parametrize(("field", "value"), [("livenesProbe", {}), ("args", "recv")])
def test_a_bad_field_does_not_fit(rendered, field, value):
    objects = copy.deepcopy(rendered["recv"])
    tunnel_container(objects)[field] = value
    with pytest.raises(kubernetes_validate.ValidationError, match=f"{field}|{value}"):
        kubernetes_validate.validate(objects["Deployment"], OLDEST_KUBERNETES, strict=True)


@each_folder
def test_the_user_must_bring_the_key(folder, tmp_path):
    without_key = copy_without_key(folder, tmp_path)
    assert not any(holds_key(file.read_text()) for file in without_key.iterdir())
    result = kustomize(without_key)
    assert result.returncode != 0
    assert "/key" in result.stderr


@each_folder
def test_probes_lead_to_the_metrics_port(rendered, folder):
    metrics = settings(rendered[folder]).metrics
    assert not metrics.host  # the kubelet comes to the pod's address, not to loopback
    for probe in probes(rendered[folder]):
        assert port_named(probe["port"], rendered[folder]) == (metrics.port, "TCP")


def test_the_service_leads_from_the_sidecar_to_recv(rendered):
    recv = rendered["recv"]
    service = recv["Service"]
    (port,) = service["spec"]["ports"]
    labels = recv["Deployment"]["spec"]["template"]["metadata"]["labels"]
    assert tuple(settings(rendered["sidecar"]).to) == (service["metadata"]["name"], port["port"])
    assert service["spec"]["selector"].items() <= labels.items()
    assert port["protocol"] == "UDP"
    assert port_named(port["targetPort"], recv) == (settings(recv).listen.port, "UDP")


def test_the_containers_carry_traffic_and_pass_their_probes(rendered, bench):
    def start(objects, to):
        role, *arguments = tunnel_container(objects)["args"]
        flags = dict(argument.removeprefix("--").split("=") for argument in arguments)
        on_loopback = {"listen": ANY_PORT, "metrics": ANY_PORT, "to": to}
        return bench.start(role, env=variables(objects), **flags | on_loopback)

    target = bench.application()
    recv = start(rendered["recv"], target.address)
    send = start(rendered["sidecar"], recv.address)
    with Stream(bench.application(), send.address) as stream:
        stream.wait_at(target)
    for daemon, folder in ((recv, "recv"), (send, "sidecar")):
        for probe in probes(rendered[folder]):
            wait_for(lambda on=daemon, path=probe["path"]: on.get(path)[0] == 200, probe)
        assert '"warning"' not in daemon.log.lower()

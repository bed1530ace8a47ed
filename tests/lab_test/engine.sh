#!/bin/bash
# Runs a command beside a private dockerd that holds the cached base images.
# run.sh starts this in new namespaces, so the engine's bridges and mounts end with it.
set -euo pipefail
if [ "$(readlink /proc/self/ns/mnt)" = "$(readlink "/proc/$PPID/ns/mnt")" ]; then
    echo "this needs namespaces of its own: use make lab-test" >&2
    exit 2
fi

ip link set lo up
mount -t tmpfs tmpfs /run  # dockerd would otherwise join the host's containerd
unset DOCKER_CONTEXT DOCKER_TLS_VERIFY DOCKER_CERT_PATH
export DOCKER_HOST=unix:///run/fectunnel-lab.sock DOCKER_CONFIG=/run/docker-client

echo '{"deprecated-key-path": "/run/docker-key.json"}' >/run/daemon.json
dockerd --config-file /run/daemon.json --data-root "$LAB_CACHE/docker" --host "$DOCKER_HOST" \
    >"$LAB_CACHE/dockerd.log" 2>&1 &
engine=$!
trap 'kill "$engine" && wait "$engine"' EXIT

until docker version >/dev/null 2>&1; do
    if ! kill -0 "$engine" 2>/dev/null || ((SECONDS > 120)); then
        echo "dockerd did not start: see $LAB_CACHE/dockerd.log" >&2
        exit 1
    fi
    sleep 1
done

import_once() {
    local image=lab-base/$1 root=$LAB_CACHE/$1
    shift
    docker image inspect "$image" >/dev/null 2>&1 && return
    tar --create --directory "$root" . | docker import "$@" - "$image"
}

import_once slim
import_once tools
import_once prometheus --change 'ENTRYPOINT ["/usr/bin/prometheus"]' --change 'USER nobody'
"$@"

#!/bin/bash
# Builds the image and runs the compose lab, with no registry, on a Docker engine of its own.
# Usage: run.sh PYTHON [pytest arguments], as root on Debian, from the top of the checkout.
set -euo pipefail
export LAB_CACHE=${LAB_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/fectunnel-lab}
here=$(dirname "$0")

if [ "$(id -u)" != 0 ]; then
    echo "lab-test needs root, for debootstrap and dockerd" >&2
    exit 2
fi
for tool in debootstrap dockerd docker-compose ip iptables; do
    if ! command -v "$tool" >/dev/null; then
        echo "$tool is missing: apt-get install debootstrap docker.io docker-compose iproute2" >&2
        exit 2
    fi
done

"$here/prepare.sh" "$LAB_CACHE" "$1"
exec unshare --net --mount "$here/engine.sh" "$1" -m pytest "$here/checks.py" --timeout 900 \
    --verbose --capture no "${@:2}"

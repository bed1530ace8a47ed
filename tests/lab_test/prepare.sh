#!/bin/bash
# Fills the cache with what the lab would pull: root file systems for base images, and wheels.
# Usage: prepare.sh CACHE PYTHON, from the top of the checkout. What is already there is kept.
set -euo pipefail
cache=$1
python=$2
mkdir -p "$cache"

# Runs a step unless it has finished before. Its output goes to a log.
once() {
    local name=$1
    shift
    [ -e "$cache/$name.done" ] && return
    echo "preparing $name: see $cache/$name.log"
    rm -rf --one-file-system "${cache:?}/$name"
    "$@" "$cache/$name" >"$cache/$name.log" 2>&1
    touch "$cache/$name.done"
}

bootstrap() {
    local suite mirror
    suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' "Codename: $suite" | sed -n 1p)
    : "${mirror:?apt knows no Debian mirror: run apt-get update}"
    # A mount namespace keeps the mounts of an interrupted debootstrap off the host.
    unshare --mount debootstrap --variant=minbase --include=python3-venv "$suite" "$1" "$mirror"
    chroot "$1" apt-get clean
}

add_tools() {
    cp -a "$cache/slim" "$1"
    DEBIAN_FRONTEND=noninteractive chroot "$1" apt-get install --yes --no-install-recommends \
        -o Dpkg::Options::=--force-unsafe-io gcc libc6-dev python3-dev ffmpeg \
        python3-gi gir1.2-gstreamer-1.0 gstreamer1.0-plugins-{base,good,bad,ugly}
    chroot "$1" apt-get clean
}

# Laid out like the public image, so that the compose file serves for both.
add_prometheus() {
    cp -a "$cache/slim" "$1"
    # Only the server: installing the package would bring its web interface's libraries.
    chroot "$1" sh -ec 'cd /tmp; apt-get download prometheus; dpkg -x prometheus_*.deb package'
    mv "$1/tmp/package/usr/bin/prometheus" "$1/usr/bin/"
    install -d -o nobody "$1/prometheus"
}

requirements() {
    "$python" -c '
import importlib.metadata, tomllib
with open("pyproject.toml", "rb") as file:
    print(*tomllib.load(file)["build-system"]["requires"], sep="\n")
print(*(each for each in importlib.metadata.requires("fectunnel") if "extra" not in each), sep="\n")'
}

download_wheels() {
    local version
    version=$(apt-cache show python3 | sed -nE '0,/^Version/s/^Version: ([0-9]+\.[0-9]+).*/\1/p')
    "$python" -m pip download --only-binary :all: --python-version "$version" --dest "$1" \
        --requirement "$cache/requirements.txt"
}

if [ "$(requirements)" != "$(cat "$cache/requirements.txt" 2>/dev/null)" ]; then
    requirements >"$cache/requirements.txt"
    rm -f "$cache/wheels.done"
fi
once wheels download_wheels &
wheels=$!
once slim bootstrap
once tools add_tools
once prometheus add_prometheus
wait "$wheels"

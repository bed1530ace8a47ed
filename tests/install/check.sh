#!/usr/bin/env bash
# usage: check.sh PYTHON...
# Builds dist/. Then, outside the checkout and on each Python, installs from the wheel, the sdist
# and the last commit in turn, and runs the demo from each.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH

build() {
    "$1" -m venv "$scratch/tools"
    "$scratch/tools/bin/pip" install --quiet --no-compile abi3audit build
    rm -f "$checkout"/dist/fectunnel-*
    # This makes the wheel from the sdist, so a file that the sdist lacks is noticed.
    "$scratch/tools/bin/python" -m build --outdir "$checkout/dist" "$checkout"
    "$scratch/tools/bin/abi3audit" --strict --summary "$checkout"/dist/fectunnel-*-abi3-*.whl
}

try() {
    local venv=$1 source=$2
    echo "== $("$venv/bin/python" --version): $source"
    # Without the cache, or pip would reuse the wheel that another Python built.
    "$venv/bin/pip" install --quiet --force-reinstall --no-deps --no-cache-dir "$source"
    "$venv/bin/fectunnel" --version
    "$venv/bin/fectunnel" demo
}

try_all() {
    local python=$1 venv=$2 wheel
    wheel=$(echo "$checkout"/dist/fectunnel-*.whl)
    "$python" -m venv "$venv"
    cd "$venv"
    "$venv/bin/pip" install --quiet --no-compile "$wheel"
    for source in "$wheel" "$checkout"/dist/fectunnel-*.tar.gz "git+file://$checkout"; do
        try "$venv" "$source"
    done
}

build "$1"
runs=()
for python in "$@"; do
    venv=$scratch/${#runs[@]}
    try_all "$python" "$venv" >"$venv.log" 2>&1 &
    runs+=($!)
done
status=0
for number in "${!runs[@]}"; do
    wait "${runs[number]}" || status=1
    cat "$scratch/$number.log"
done
exit $status

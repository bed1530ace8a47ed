#!/usr/bin/env bash
# usage: check.sh PYTHON...
# Builds dist/ on the newest Python, and runs checks.py on its wheel under the oldest. Then, on each
# Python, installs from the wheel, the sdist and the last commit in turn, and runs the demo from
# each. All of it runs outside the checkout.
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

by_age() {
    for python in "$@"; do
        "$python" -c 'import sys; print(sys.hexversion, sys.executable)' || exit
    done | sort -n | cut -d ' ' -f 2-
}

check_wheel() (
    echo "== $("$1" --version): the wheel that $("$2" --version) built"
    "$1" -m venv "$scratch/oldest"
    cd "$scratch/oldest"
    bin/pip install --quiet --no-compile "$checkout"/dist/fectunnel-*.whl \
        hypothesis noiseprotocol pytest-timeout
    # The installed package takes the place of the checkout's beside the tests.
    cp -R "$checkout/tests" "$checkout/pyproject.toml" .
    ln -s lib/python3*/site-packages/fectunnel .
    bin/pytest tests/install/checks.py tests/protocol/test_ciphers.py
)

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

command -v ffmpeg >/dev/null || { echo "ffmpeg is needed, and is not installed" >&2; exit 1; }
sorted=$(by_age "$@")
oldest=$(head -n 1 <<<"$sorted")
newest=$(tail -n 1 <<<"$sorted")
[ "$oldest" != "$newest" ] || echo "Only one Python is given, so no other will try its wheel." >&2
build "$newest"
check_wheel "$oldest" "$newest"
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

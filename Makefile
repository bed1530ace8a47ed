# Every target sets up what it needs in .venv. Only Python 3.11+ and a C compiler must be there.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(shell find native -name '*.[ch]')

.PHONY: demo test lint clean

demo: .venv/installed
	$(BIN)/fectunnel demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 6 --dist worksteal

# Builds the released commit from git history in build/compat, and holds this checkout to it.
.PHONY: compat-test
compat-test: .venv/installed-dev
	$(BIN)/pytest tests/compat --numprocesses auto --maxprocesses 6 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.PHONY: soak
soak: .venv/installed
	$(BIN)/python -m benchmarks.soak $(SOAK_ARGS)

.PHONY: bench-adaptation
bench-adaptation: .venv/installed
	$(BIN)/python -m benchmarks.adaptation $(ADAPTATION_ARGS)

# The peers are measured if srt-tools is installed and UDPSPEEDER is the path of a speederv2.
.PHONY: bench bench-loss
bench: .venv/installed
	$(BIN)/python -m benchmarks.speed $(BENCH_ARGS)

bench-loss: .venv/installed-dev
	$(BIN)/python -m benchmarks.live $(BENCH_ARGS)

# Builds dist/, then runs the demo from the wheel, the sdist and the last commit on each Python.
PYTHONS ?= $(PYTHON)
.PHONY: package-test
package-test:
	tests/install/check.sh $(PYTHONS)

# Needs Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user.
.PHONY: test-neon
test-neon: build/aarch64/kernels
	qemu-aarch64 $< neon

build/aarch64/kernels: tests/native/kernels.c $(wildcard native/core/field/*.[ch])
	mkdir -p $(@D)
	aarch64-linux-gnu-gcc -std=c11 -O3 -Wall -Wextra -Werror -static -Inative/core/field \
		$(filter %.c,$^) -o $@

# Needs root, and Debian's debootstrap, docker.io and docker-compose. See docs/containers.md.
.PHONY: lab-test
lab-test: .venv/installed-dev
	tests/lab_test/run.sh $(BIN)/python $(LAB_ARGS)

# Fuzzing needs clang with libFuzzer. An input that fails is saved in build/fuzz/.
FUZZ_SECONDS ?= 600
FUZZ_OPTIONS = -max_total_time=$(FUZZ_SECONDS) -timeout=30 -artifact_prefix=build/fuzz/$@-
FUZZED_C := tests/fuzz/coding.c $(filter-out %/module.c,$(wildcard native/coding/*.c native/core/field/*.c))

.PHONY: fuzz fuzz-packets fuzz-coding sanitize
fuzz: fuzz-packets fuzz-coding

# Python leaks at exit, and its own allocator would hide an overrun of a small bytes object.
fuzz-packets: build/fuzz/coding.abi3.so .venv/installed-fuzz
	LD_PRELOAD=$$($(BIN)/python -c 'import atheris; print(atheris.path())')/asan_with_fuzzer.so \
		ASAN_OPTIONS=detect_leaks=0:quarantine_size_mb=16:malloc_context_size=0 PYTHONMALLOC=malloc \
		$(BIN)/python -m tests.fuzz.packets $< build/fuzz/packets-corpus $(FUZZ_OPTIONS)

build/fuzz/coding.abi3.so: $(wildcard native/coding/* native/core/field/* native/slots/*) | $(BIN)/pip
	mkdir -p $(@D)
	clang -shared -fPIC -std=c11 -O2 -g -Wall -Wextra -fsanitize=address,undefined,fuzzer-no-link \
		-fno-sanitize-recover=all -fno-sanitize-coverage=trace-cmp -DPy_LIMITED_API=0x030B0000 \
		-I$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))') \
		-Inative/coding -Inative/core/field -Inative/slots $(filter %.c,$^) -o $@

fuzz-coding: build/fuzz/coding
	ASAN_OPTIONS=quarantine_size_mb=16:malloc_context_size=2 \
		$< build/fuzz/coding-corpus -max_len=512 -len_control=0 $(FUZZ_OPTIONS)

build/fuzz/coding: $(FUZZED_C) $(wildcard native/*/*.h)
	mkdir -p build/fuzz/coding-corpus
	clang -std=c11 -O2 -g -Wall -Wextra -fsanitize=fuzzer,address,undefined \
		-fno-sanitize-recover=all -fno-sanitize-coverage=trace-cmp \
		-Inative/coding -Inative/core/field $(FUZZED_C) -o $@

.venv/installed-fuzz: .venv/installed-dev
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	touch $@

sanitize: .venv/installed-dev
	$(BIN)/python -m tests.fuzz.sanitize

clean:
	rm -rf .venv build dist *.egg-info fectunnel/*.so

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch .venv/installed $@

# Needs espeak-ng and libopus.
.PHONY: bench-voice
bench-voice: .venv/installed-bench
	$(BIN)/python -m benchmarks.voice $(VOICE_ARGS)

.venv/installed-bench: .venv/installed
	$(BIN)/pip install --quiet --editable '.[bench]'
	touch $@

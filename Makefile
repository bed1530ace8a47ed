# Every target sets up what it needs in .venv. Only Python 3.11+ and a C compiler must be there.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(shell find native -name '*.[ch]')

.PHONY: demo test lint clean

demo: .venv/installed
	$(BIN)/fectunnel demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 6 --dist worksteal

# The same tests, while their processes are paused at random. Try PAUSES_ARGS="--seed 2".
.PHONY: test-paused
test-paused: .venv/installed-dev
	$(BIN)/python tests/pauses.py $(PAUSES_ARGS) -- \
		$(BIN)/pytest --numprocesses auto --maxprocesses 6 --dist worksteal

# Builds the releases from git history in build/compat, and holds this checkout to them.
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

.PHONY: sweep
sweep: .venv/installed
	$(BIN)/python -m benchmarks.sweep $(SWEEP_ARGS)

.PHONY: bench-adaptation
bench-adaptation: .venv/installed
	$(BIN)/python -m benchmarks.adaptation $(ADAPTATION_ARGS)

# UDPspeeder is measured if UDPSPEEDER is the path of a speederv2, and the release if git has it.
.PHONY: bench bench-loss
bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed $(BENCH_ARGS)

# RIST needs rist-tools, and the recorded links need BENCH_ARGS="--traces FOLDER".
bench-loss: .venv/installed-dev
	$(BIN)/python -m benchmarks.live $(BENCH_ARGS)

# Needs root. Its help names the peers' variables.
.PHONY: bench-bonding
bench-bonding: .venv/installed-dev
	$(BIN)/python -m benchmarks.bonding $(BONDING_ARGS)

# Builds dist/ on the newest of PYTHONS, and tests its wheel on the oldest. Then runs the demo from
# the wheel, the sdist and the last commit on each. Needs ffmpeg.
PYTHONS ?= $(PYTHON)
.PHONY: package-test
package-test:
	tests/install/check.sh $(PYTHONS)

# Runs the core's tests on 64-bit ARM, 32-bit ARM and big-endian s390x. Needs Debian's qemu-user and
# crossbuild-essential-arm64, -armhf and -s390x.
.PHONY: cross-test
cross-test:
	$(MAKE) --file tests/native/cross.mk

# Needs root, and Debian's debootstrap, docker.io and docker-compose. See docs/deployment.md.
.PHONY: lab-test
lab-test: .venv/installed-dev
	tests/lab_test/run.sh $(BIN)/python $(LAB_ARGS)

# Fuzzing needs clang with libFuzzer. Corpora, and any input that fails, are saved in build/fuzz/.
FUZZ_SECONDS ?= 600
FUZZ_LENGTH ?= -max_total_time=$(FUZZ_SECONDS)
FUZZERS := hostile link coding
FUZZ_CC = clang -std=c11 -O2 -g -Wall -Wextra -Werror -fsanitize=address,undefined \
	-fno-sanitize-recover=all $(addprefix -I,$(wildcard native/core/*))
FUZZ_SHARED := $(wildcard native/core/*/*.c) $(filter-out $(FUZZERS:%=tests/fuzz/%.c),$(wildcard tests/fuzz/*.c))

.PHONY: fuzz $(FUZZERS:%=fuzz-%) sanitize
fuzz: $(FUZZERS:%=fuzz-%)

# To record a whole stack for each malloc is slow. Run a failing input by itself to see them.
$(FUZZERS:%=fuzz-%): fuzz-%: build/fuzz/%
	mkdir -p $<-corpus
	ASAN_OPTIONS=quarantine_size_mb=16:malloc_context_size=2 $< $<-corpus $(FUZZ_LENGTH) \
		-max_len=512 -len_control=0 -use_cmp=0 -timeout=10 -artifact_prefix=$<- \
		-verbosity=0 -print_funcs=0 -print_final_stats=1

$(FUZZERS:%=build/fuzz/%): build/fuzz/%: build/fuzz/tests/fuzz/%.o $(FUZZ_SHARED:%.c=build/fuzz/%.o)
	$(FUZZ_CC) -fsanitize=fuzzer $^ -o $@

# Coverage of the arithmetic and of the checks would cost time, and lead the fuzzer nowhere.
FUZZ_COVERAGE = -fsanitize=fuzzer-no-link -fno-sanitize-coverage=trace-cmp
build/fuzz/native/core/field/%.o: FUZZ_COVERAGE =
build/fuzz/tests/fuzz/output.o build/fuzz/tests/fuzz/stand_ins.o: FUZZ_COVERAGE =
build/fuzz/%.o: %.c $(wildcard native/core/*/*.h tests/fuzz/*.h)
	@mkdir -p $(@D)
	@$(FUZZ_CC) $(FUZZ_COVERAGE) -c $< -o $@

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

# Needs ffmpeg.
.PHONY: bench-mpegts
bench-mpegts: .venv/installed-dev
	$(BIN)/python -m benchmarks.recipes.mpegts $(MPEGTS_ARGS)

# Needs root and chromium, and for WEBRTC_ARGS=--turn, coturn.
.PHONY: bench-webrtc
bench-webrtc: .venv/installed-dev
	$(BIN)/python -m benchmarks.recipes.webrtc $(WEBRTC_ARGS)

# Needs root, wireguard-go, wireguard-tools, iperf3 and iproute2.
.PHONY: bench-wireguard
bench-wireguard: .venv/installed
	$(BIN)/python -m benchmarks.recipes.wireguard $(WIREGUARD_ARGS)

.venv/installed-bench: .venv/installed-dev
	$(BIN)/pip install --quiet --editable '.[bench]'
	touch $@

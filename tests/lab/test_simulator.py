"""The simulator against the real decoders, closed forms and independently computed values."""

import numpy as np
import pytest

from fectunnel.channels import Channel, Trace, parse_loss
from fectunnel.codes.baselines import parse_code
from fectunnel.codes.matrices import parity_matrix
from fectunnel.codes.parameters import Code, parity_mask
from fectunnel.codes.theory.fields import finite_field
from fectunnel.lab.simulation import Simulator, simulator
from fectunnel.lab.simulation.any_field import matrix_decoder
from fectunnel.lab.simulation.sampling import BLOCK, Losses, burst_histogram
from tests.support.real_codes import late_in_packets, late_in_slots

ROUGH = "ge:alpha=0.02,beta=0.3,eps=0.06"
HEAVY = "iid:35%"
GILBERT_ELLIOTT = "ge:alpha=1e-4,beta=0.6"
FRITCHMAN = "fritchman:alpha=3e-5,beta=0.6,m=3"
SEED = 5


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(simulator, "_CHUNK", 701)


def unrepaired(simulator, model, slots, rate=None):
    chunks = simulator.chunks(model, slots, SEED, rate)
    return sorted(slot for _, _, found in chunks for slot in found.tolist())


def really_unrepaired(code, model, slots):
    lost = Losses(model, SEED).take(slots + code.span).tolist()
    return [slot for slot in late_in_slots(code, lost) if slot < slots]


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("spec", [ROUGH, HEAVY])
@pytest.mark.parametrize(
    "name",
    ["7,6,2", "11,10,2", "10,8,4", "ms:7,7", "ms:9,4", "mds:7,4", "1,1,1", "40,20,3", "6,3,2x5"],
)
def test_it_loses_exactly_the_slots_that_the_real_decoder_loses(name, spec):
    code, model = parse_code(name), parse_loss(spec)
    expected = really_unrepaired(code, model, 2500)
    assert expected
    assert unrepaired(Simulator(code), model, 2500) == expected


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("spec", [ROUGH, HEAVY])
@pytest.mark.parametrize("name", ["midas:7,5,2", "midas:6,3,3", "midas:5,5,2", "midas:6,2,1"])
def test_midas_loses_exactly_what_its_real_decoder_loses(name, spec):
    code, model = parse_code(name), parse_loss(spec)
    expected = really_unrepaired(code, model, 750)
    assert expected
    assert unrepaired(Simulator(code), model, 750) == expected


@pytest.mark.parametrize("name", ["7,6,2", "10,8,4", "6,3,2x3"])
def test_the_decoder_for_any_field_agrees_with_the_real_one_in_gf256(name):
    code, model = Code.parse(name), parse_loss(ROUGH)
    matrix = finite_field(256)(list(parity_matrix(code))).reshape(code.k, code.B)
    expected = really_unrepaired(code, model, 2500)
    assert unrepaired(Simulator(code, matrix=matrix), model, 2500) == expected != []


@pytest.mark.parametrize("order", [9, 997])
def test_the_decoder_for_any_field_agrees_with_ranks(order):
    code, field, rng = Code(4, 3, 2), finite_field(order), np.random.default_rng(order)
    matrix = field(rng.integers(order, size=(code.k, code.B)) * parity_mask(code))
    generator = np.hstack([field.Identity(code.k), matrix])

    def is_determined(symbol, lost):
        end = min(symbol + code.T + 1, code.n)
        arrived = [position for position in range(end) if position not in lost]
        rank = np.linalg.matrix_rank
        return rank(generator[:, arrived]) == rank(generator[:, [*arrived, symbol]])

    for pattern in rng.integers(2, size=(6, 7), dtype=np.uint8):
        lost = np.flatnonzero(pattern).tolist()
        expected = [
            slot
            for slot in lost
            if not all(
                is_determined(symbol, {other - slot + symbol for other in lost})
                for symbol in range(code.k)
            )
        ]
        assert matrix_decoder(code, matrix)(pattern.tobytes()) == expected


def with_real_packets(code, model, slots, deadline):
    """The simulator joins a stream in full flow, so it also sends repairs for earlier blocks."""
    steps = Losses(model, SEED).take(slots * 10).tolist()
    if model.tick:
        late = late_in_packets(code, slots + deadline, deadline, steps.__getitem__)
    else:
        skipped = sum(code.repair_slot(repair) >= 0 for repair in range(-code.span * code.R, 0))
        fates = iter(steps[skipped:])
        late = late_in_packets(code, slots + deadline, deadline, lambda slot: next(fates))
    return {slot for slot in late if 50 <= slot < slots}


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("tick", ["", ",tick=10ms"])
@pytest.mark.parametrize(
    ("name", "deadline"),
    [("rs:8,4", 7), ("rs:8,4", 4), ("rs:4,4,4", 7), ("rs:3,4,8", 6), ("rs:5,3,9", 8)],
)
def test_reed_solomon_loses_exactly_what_its_real_decoder_loses(name, deadline, tick):
    code, model = parse_code(name), parse_loss(ROUGH + tick)
    found = {slot for slot in unrepaired(Simulator(code, deadline), model, 1600) if slot >= 50}
    assert found == with_real_packets(code, model, 1600, deadline) != set()


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("tick", ["", ",tick=10ms"])
@pytest.mark.parametrize(
    ("name", "deadline"), [("rlc:1,1,8", 7), ("rlc:5,2,6", 12), ("rlc:2,3,20", 5)]
)
def test_a_sliding_window_loses_what_its_real_decoder_does_but_for_chance(name, deadline, tick):
    code, model = parse_code(name), parse_loss(ROUGH + tick)
    found = {slot for slot in unrepaired(Simulator(code, deadline), model, 1600) if slot >= 50}
    real = with_real_packets(code, model, 1600, deadline)
    assert real
    assert len(found ^ real) <= 0.05 * len(real)


@pytest.mark.parametrize("rate", [30, 100, 250])
def test_slots_share_the_fate_of_their_tick_as_on_an_emulated_link(rate):
    steps = np.random.default_rng(1).choice(list(b"0001"), 997).astype(np.uint8).tobytes()
    model = Trace("made up", steps, tick=0.01)
    channel = Channel(model)
    start = BLOCK - 1000
    channel.drops(0)
    expected = [channel.drops(slot / rate) for slot in range(start, start + 2000)]
    assert Losses(model, 0, rate * 0.01).take(start + 2000)[start:].tolist() == expected


@pytest.mark.parametrize(
    "spec",
    [
        "none",
        "iid:100%",
        "iid:3%",
        ROUGH,
        "fritchman:alpha=0.01,beta=0.5,eps=0.1,m=3",
        "gemodel:1%,20%,70%,1%",
    ],
)
def test_the_raw_loss_is_the_models(spec):
    model = parse_loss(spec)
    assert Losses(model, 1).take(10**6).mean() == pytest.approx(model.loss_rate, rel=0.04)


def test_bursts_are_counted_whole_and_are_geometric():
    counts = burst_histogram(parse_loss("ge:alpha=0.02,beta=0.6,eps=0"), 10**6, 1, longest=10)
    assert counts[1:4] / counts.sum() == pytest.approx([0.6, 0.24, 0.096], abs=0.01)
    assert burst_histogram(parse_loss("iid:100%"), 3 * BLOCK, 1, longest=3).tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("shape", ["bursts", "scattered", "mixed"])
def test_the_worst_case_of_a_code_leaves_nothing(shape):
    result = Simulator(Code(7, 6, 2)).run(parse_loss(f"worst:W=8,B=6,N=2,shape={shape}"), 10_000)
    assert result.raw_loss > 0.2
    assert result.unrepaired == 0


@pytest.mark.parametrize(
    ("name", "channel", "eps", "reference"),
    [
        ("7,6,2", GILBERT_ELLIOTT, 0.02, 6.6e-5),
        ("ms:7,7", GILBERT_ELLIOTT, 0.005, 2.7e-5),
        ("mds:7,4", GILBERT_ELLIOTT, 0.001, 1.3e-5),
        ("11,10,2", FRITCHMAN, 0.02, 7.4e-5),
        ("mds:11,6", FRITCHMAN, 0.005, 3.8e-5),
    ],
)
def test_it_matches_values_computed_independently(name, channel, eps, reference):
    result = Simulator(parse_code(name)).run(parse_loss(f"{channel},eps={eps}"), 3 * 10**7)
    assert result.residual_loss == pytest.approx(reference, rel=0.25)


def test_the_interval_covers_the_true_loss_when_it_comes_in_long_bursts():
    # Repetition loses a slot when the next is lost too.
    model = parse_loss("ge:alpha=2e-4,beta=0.05,eps=0")
    truth = model.loss_rate * 0.95
    repetition = Simulator(Code(1, 1, 1))
    intervals = [repetition.run(model, 200_000, seed).interval for seed in range(100)]
    assert sum(low <= truth <= high for low, high in intervals) >= 90
    assert np.median([high / low for low, high in intervals]) < 3


def test_seeing_no_loss_gives_a_bound_that_falls_with_the_slots():
    short, long = (Simulator(Code(7, 6, 2)).run(parse_loss("none"), n) for n in (10**4, 10**6))
    assert short.interval[0] == long.interval[0] == 0
    assert short.interval[1] > 50 * long.interval[1] > 50 * 3e-6

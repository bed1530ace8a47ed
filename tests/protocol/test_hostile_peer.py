"""A peer with the key sends nonsense. It is held to its bounds, and an honest peer carries on."""

import random
from collections import Counter
from itertools import islice

import pytest

from fectunnel import limits
from fectunnel.codes.parameters import Code
from fectunnel.protocol.handshake.keys import INSECURE_KEY
from tests.support import hostile
from tests.support import reference_peer as ref
from tests.support.memory import kept_by
from tests.support.reference_peer import ReferencePeer, chunk, stamp
from tests.support.virtual import RecordingPath, answers, connected, datagram, payloads, stream

ADDRESS = b"hostile"


class Intruder:
    """A second peer of a tunnel's receiver."""

    def __init__(self, tunnel, **hello):
        self.tunnel = tunnel
        self.peer = ReferencePeer(INSECURE_KEY)
        with answers(tunnel) as responses:
            self.send([self.peer.initiation(**hello)])
        self.is_answered = bool(responses)
        if self.is_answered:
            self.peer.take_response(*responses)
            self.send([self.peer.control()])

    def send(self, packets, count=None):
        """Return the datagrams that this delivers at once."""
        tunnel, before = self.tunnel, len(self.tunnel.delivered)
        tunnel.receiver.handle_packets(ADDRESS, list(islice(packets, count)), tunnel.now)
        delivered, tunnel.delivered[before:] = tunnel.delivered[before:], []
        return payloads(delivered)


@pytest.fixture
def small_limits(monkeypatch):
    """Bounds that a few hundred packets reach."""
    monkeypatch.setattr(limits, "MAX_REASSEMBLY_BYTES", 100_000)
    monkeypatch.setattr(limits, "MAX_HELD_BYTES", 100_000)
    monkeypatch.setattr(limits, "MAX_HELD_DATAGRAMS", 200)
    monkeypatch.setattr(limits, "MAX_SLOT_GAPS", 50)
    monkeypatch.setattr(limits, "REPAIR_EFFORT_RESERVE", 5_000_000)


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize(
    ("attack", "reason", "features"),
    [
        (hostile.huge_codes, "unknown_code", 0),
        (hostile.impossible_lengths, "protocol_violation", 0),
        (hostile.one_endless_datagram, "protocol_violation", 0),
        (hostile.endless_first_fragments, "reassembly_limit", 0),
        (hostile.endless_held_datagrams, None, 0),
        (hostile.sequence_jumps, None, 0),
        (hostile.counter_jumps, None, 0),
        (hostile.false_reports, "protocol_violation", 0),
        (hostile.code_churn, "repair_budget", 0),
        (hostile.costly_bursts, "repair_budget", 0),
        (hostile.dense_mixes, "repair_budget", ref.MIXES),
        (hostile.mixes_of_known_slots, None, ref.MIXES),
        (hostile.unsolved_mixes, None, ref.MIXES | ref.PATHS),
        (hostile.path_churn, None, ref.PATHS),
        (hostile.busy_paths, None, ref.COPIES | ref.PATHS),
    ],
)
def test_an_honest_peer_is_still_repaired_during_an_attack(attack, reason, features):
    tunnel = connected(RecordingPath(lambda number: number % 15 < 5))
    intruder, sent = Intruder(tunnel, features=features), []
    packets = attack(intruder.peer)
    for number in range(20):
        intruder.send(packets, 10)
        tunnel.send(datagram(number), flow=7)
        sent.append(datagram(number))
        tunnel.run_for(0.005)
    tunnel.run_for(0.2)
    assert payloads(each for each in tunnel.delivered if each.flow == 7) == sent
    assert tunnel.receiver_stats.repaired >= 10
    assert tunnel.sender_stats.sessions == 1
    assert reason is None or tunnel.receiver_stats.drops[reason]


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize(
    "attack",
    [
        hostile.one_endless_datagram,
        lambda peer: hostile.endless_first_fragments(peer, 0),
        lambda peer: hostile.endless_gaps(peer, 30),
        hostile.endless_held_datagrams,
        hostile.sequence_jumps,
    ],
    ids=["one datagram", "first fragments", "gaps", "held", "jumps"],
)
def test_memory_stops_growing_though_no_time_passes(attack):
    intruder = Intruder(connected())
    packets = list(islice(attack(intruder.peer), 1_200))
    objects, held = kept_by(lambda: [intruder.send([packet]) for packet in packets])
    assert objects < 200
    assert held < 2 * (limits.MAX_REASSEMBLY_BYTES + limits.MAX_HELD_BYTES)


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize(
    ("kind", "limit"), [(ref.SLOT, "MAX_SLOT_GAPS"), (ref.CONTROL, "MAX_CONTROL_GAPS")]
)
def test_counter_jumps_leave_a_bounded_record(kind, limit):
    intruder = Intruder(connected())
    text = ref.slot(0, ref.coded_bytes(b""), stamp(0)) if kind == ref.SLOT else b""
    packets = [intruder.peer.seal(kind, text) for _ in range(400)]
    intruder.send(packets[1::2])
    remembered = getattr(limits, limit)
    intruder.send(packets[::2][-remembered:])
    assert not intruder.tunnel.receiver_stats.drops
    intruder.send(packets[::2][:-remembered])
    assert intruder.tunnel.receiver_stats.drops == {"replayed": 200 - remembered}


def test_each_impossible_length_is_refused():
    intruder = Intruder(connected())
    assert intruder.send(hostile.impossible_lengths(intruder.peer), 11) == []
    assert intruder.tunnel.receiver_stats.drops == {"protocol_violation": 11}


@pytest.mark.parametrize(("codes_in_turn", "refused"), [(100, 10), (5, 2), (4, 0)])
def test_new_decoders_are_rationed_and_four_are_kept(codes_in_turn, refused):
    intruder = Intruder(connected())
    count = limits.NEW_DECODERS_PER_SECOND + 10
    codes = [(1 + number % codes_in_turn, 1, 1, 1) for number in range(count)]
    packets = [
        hostile.false_parity(intruder.peer, code, number, stamp(number) + chunk(b"data"))
        for number, code in enumerate(codes)
    ]
    assert intruder.send(packets) == [b"data"] * len(codes)
    assert intruder.tunnel.receiver_stats.drops == Counter(decoder_rate=refused)


@pytest.mark.parametrize(
    "frames",
    [
        ref.settings(deadline=2**32 - 1) + ref.routes(),
        ref.settings(deadline=0) + ref.routes(),
        ref.settings(overhead=2**32 - 1) + ref.routes(),
        ref.settings(mtu=0) + ref.routes(),
        ref.settings(mtu=65_535) + ref.routes(),
        ref.settings() + ref.routes(*["a"] * 33),
        ref.settings() + ref.routes("192.0.2.1:53"),
        ref.settings() + ref.routes("forged\nline"),
        ref.settings(),
    ],
    ids=range(9),
)
def test_an_impossible_hello_gets_no_answer(frames):
    tunnel = connected()
    assert not Intruder(tunnel, frames=frames).is_answered
    assert tunnel.receiver_stats.drops == {"protocol_violation": 1}


def test_a_full_table_of_peers_refuses_new_ones_but_lets_the_old_rekey():
    tunnel = connected()
    tunnel.receiver.max_peers = 3
    honest = tunnel.reply_connection
    assert [Intruder(tunnel).is_answered for _ in range(4)] == [True, True, False, False]
    honest.ask_for_rekey(tunnel.now)
    tunnel.run_for(2)
    assert list(stream(tunnel, 5, interval=0.05)) == payloads(tunnel.delivered)
    assert tunnel.sender_stats.sessions == 2


@pytest.mark.usefixtures("small_limits")
def test_over_its_budget_a_peer_loses_repair_but_not_delivery_and_then_recovers():
    tunnel, code = connected(), (5, 3, 2, 1)
    intruder = Intruder(tunnel)
    assert intruder.send(hostile.costly_bursts(intruder.peer), 200) == [b"data"] * 200
    assert tunnel.receiver_stats.drops["repair_budget"] > 150
    tunnel.run_for(0.1)
    intruder.peer.encoder = ref.Encoder(code)
    _, *arriving = [intruder.peer.data(stamp(200 + n) + chunk(bytes([n]))) for n in range(6)]
    assert intruder.send(arriving) == [bytes([n]) for n in range(6)]


def test_slots_that_arrive_over_the_budget_leave_no_gap_to_repair(monkeypatch):
    monkeypatch.setattr(limits, "REPAIR_EFFORT_RESERVE", 0)
    monkeypatch.setattr(limits, "REPAIR_EFFORT_PER_SLOT", 0)
    tunnel = connected()
    intruder = Intruder(tunnel)
    intruder.peer.encoder = ref.Encoder((5, 3, 2, 1))
    packets = [intruder.peer.data(stamp(n) + chunk(b"data")) for n in range(20)]
    intruder.send(packets[:4])  # making the decoder starts the debt
    tunnel.run_for(0.01)
    intruder.send(packets[4:])
    assert tunnel.receiver_stats.drops == {"repair_budget": 4}


def test_the_table_that_a_repaired_fragment_needs_counts_as_repair_work(monkeypatch):
    monkeypatch.setattr(limits, "REPAIR_EFFORT_RESERVE", 100_000)
    monkeypatch.setattr(limits, "REPAIR_EFFORT_PER_SLOT", 0)

    def repairs_within_the_reserve(index):
        intruder = Intruder(connected())
        intruder.peer.encoder = ref.Encoder((1, 1, 1, 1))
        for number in range(5_000):
            intruder.peer.data(stamp(number) + chunk(b"lost", index=index))
            intruder.send([intruder.peer.filler(stamp(number + 1))])
            if intruder.tunnel.receiver_stats.drops["repair_budget"]:
                return number
        pytest.fail("the reserve never ran out")

    assert repairs_within_the_reserve(0) > 5 * repairs_within_the_reserve(limits.MAX_FRAGMENTS - 1)


@pytest.mark.parametrize(
    ("code", "loss"), [("10,5,2", 0.3), ("32,16,2", 0.1), ("64,32,3", 0.05)], ids=str
)
def test_honest_loss_is_paid_for_by_its_slots_at_any_rate(monkeypatch, code, loss):
    monkeypatch.setattr(limits, "REPAIR_EFFORT_PER_SECOND", 1)
    monkeypatch.setattr(limits, "REPAIR_EFFORT_RESERVE", 1_000_000)
    rng = random.Random(1)
    tunnel = connected(RecordingPath(lambda _: rng.random() < loss), code=Code.parse(code))
    tunnel.send(*[bytes(900)] * 2_000)
    tunnel.run_for(0.2)
    assert tunnel.receiver_stats.repaired > 50
    assert not tunnel.receiver_stats.drops["repair_budget"]


def test_the_reserve_covers_the_longest_burst_of_a_costly_code():
    code = Code(*hostile.COSTLY_CODE)
    tunnel = connected(RecordingPath(lambda number: 300 <= number < 300 + code.B), code=code)
    tunnel.send(*[bytes(700)] * 700)
    tunnel.run_for(0.2)
    assert len(tunnel.delivered) == 700
    assert not tunnel.receiver_stats.drops

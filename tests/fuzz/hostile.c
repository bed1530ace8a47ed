/* A libFuzzer target: a peer that has the key sends a reader anything at all.

   The reader must stay within its limits and its budget, and account for every datagram number. */
#include <math.h>
#include <stdlib.h>

#include "forgery.h"

enum {
    ALLOWANCE = 40000, /* of work in one run, in bytes or the like, which keeps the fuzzer quick */
    STEP_WORK = 200,
    /* Debt stops all repair, so it is at most the cost of one frame, and of a slot's own source. */
    GREATEST_DEBT = 2000000,
};

typedef struct {
    reader in;
    counters counts;
    forger peer;
    size_t work;
    size_t bytes_in;
    size_t bytes_out;
    bool has_decoded;
} siege;

enum { FULL_SLOT, SHORT, CONTROL, RAW, UNSEALED, WAIT, REST, RETIME, DESCRIBE, REPEAT, ACTIONS };

static void take_deliveries(siege *run, batch *deliveries)
{
    span records = batch_records(deliveries);
    span datagram;
    for (uint32_t flow; next_record(&records, &datagram, &flow);) {
        assert(flow < RESERVED_FLOWS && datagram.size <= run->in.in.limits.max_datagram);
        run->bytes_out += datagram.size;
    }
    run->has_decoded |= run->in.decoders[0].decoder != NULL;
    /* A false parity can stand for a whole slot of zeros. Nothing else may multiply bytes. */
    assert(run->bytes_out <= run->bytes_in || run->has_decoded);
    assert(!deliveries->failed);
    note_records(deliveries);
    free(deliveries->bytes);
}

static void expire(siege *run, double now)
{
    batch deliveries = {0};
    reader_expire(&run->in, now, &deliveries);
    take_deliveries(run, &deliveries);
}

static void read_packets(siege *run, batch *packets)
{
    batch deliveries = {0};
    run->bytes_in += packets->size;
    run->work += packets->size;
    reader_read(&run->in, batch_records(packets), packets->size % 2, run->peer.now, &deliveries);
    assert(release_wake_at(&run->in.in.release) > run->peer.now);
    take_deliveries(run, &deliveries);
    free(packets->bytes);
}

static void send_sealed(siege *run, uint32_t kind, void (*forge)(forger *, text *))
{
    static text plain;
    input *from = run->peer.from;
    plain.size = 0;
    forge(&run->peer, &plain);
    size_t damage = take(from);
    if (damage >= 240 && plain.size > 0) {
        plain.bytes[take(from) % plain.size] = (uint8_t)take(from);
    } else if (damage >= 224) {
        plain.size -= smaller(plain.size, take(from));
    }
    size_t number = take_path(from);
    const receiving_path *path = number < MAX_PATHS ? run->in.paths[number] : NULL;
    int64_t next = path == NULL ? 0 : kind == KIND_SLOT ? path->slots.next : path->controls.next;
    uint64_t counter = (uint64_t)(next + take_move(from));
    uint8_t nonce[NONCE_SIZE];
    make_nonce(nonce, number, kind, counter);
    batch packets = {0};
    uint8_t *at = batch_add(&packets, 0, SEAL_SIZE + plain.size);
    at = write_big_endian(write_big_endian(at, kind | (SESSION ^ number), 4), counter, 4);
    clear_cipher.seal(&clear_cipher, nonce, memcpy(at, plain.bytes, plain.size), plain.size);
    read_packets(run, &packets);
}

static void send_unsealed(siege *run)
{
    static text packet;
    packet.size = 0;
    forge_raw(&run->peer, &packet);
    batch packets = {0};
    batch_append(&packets, 0, (span){packet.bytes, packet.size});
    read_packets(run, &packets);
}

/* Each run that is written must start and end with slots of its kind. */
static void check_runs(const arrivals *seen, int64_t first)
{
    uint8_t runs[16 * FIELD_SIZE];
    size_t count = arrivals_write_runs(seen, first, runs, sizeof runs / FIELD_SIZE);
    int64_t end = seen->next;
    for (size_t at = 0; at < count; at++) {
        int64_t start = end - (int64_t)read_length(runs + at * FIELD_SIZE);
        assert(arrivals_lacks(seen, start) == at % 2 && arrivals_lacks(seen, end - 1) == at % 2);
        end = start;
    }
}

static void describe(siege *run)
{
    input *from = run->peer.from;
    receiving_path *path = reader_path(&run->in, take_path(from) % run->in.path_count);
    check_runs(&path->slots, path->slots.next - take_move(from));
    double since = run->peer.now - take_seconds(from);
    check_runs(&path->settled, arrivals_first_missing(&path->settled, since));
    path->told_arrival = false;
    path->told_urgent = false;
    run->in.acks = (ack_coalescer){
        .is_on = true, .path = (uint8_t)path->number, .longest_round_trip = take_seconds(from)};
}

static void act(siege *run, size_t action)
{
    input *from = run->peer.from;
    run->work += STEP_WORK;
    if (action == FULL_SLOT || action == SHORT) {
        send_sealed(run, KIND_SLOT, action == SHORT ? forge_short_slot : forge_full_slot);
    } else if (action == CONTROL) {
        send_sealed(run, KIND_CONTROL, forge_frames);
    } else if (action == RAW) {
        send_sealed(run, take(from) % 2 ? KIND_SLOT : KIND_CONTROL, forge_raw);
    } else if (action == UNSEALED) {
        send_unsealed(run);
    } else if (action == WAIT) {
        run->peer.now += take_seconds(from);
        expire(run, run->peer.now);
    } else if (action == REST) {
        run->peer.now += take_seconds(from);
        reader_rest(&run->in, run->peer.now);
    } else if (action == RETIME) {
        take_timing(&run->in, from);
        size_t mode = take(from) % 3;
        release_set_order(&run->in.in.release, mode > 0, mode == 2);
    } else if (action == DESCRIBE) {
        describe(run);
    }
    check_limits(&run->in);
    assert(run->in.acks.count <= MAX_COALESCED);
    assert(run->in.budget.spent <= run->in.budget.reserve + GREATEST_DEBT);
}

static bool may_go_on(const siege *run)
{
    return run->peer.from->left > 0 && run->work + run->in.budget.spent / 4 < ALLOWANCE;
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    input from = {bytes, size};
    siege run = {.peer = {&from, &run.in, .now = 100, .datagram = -1}};
    start_reader(&run.in, &run.counts);
    size_t features = take(&from);
    run.in.has_copies = !(features & 1);
    run.in.has_mixes = !(features & 2);
    run.in.path_count = features & 4 ? 1 : MAX_PATHS;
    run.in.in.release.ordered = !(features & 8);
    run.in.in.by_flow = features & 32;
    run.in.in.limits = (datagram_limits){features & 16 ? 4096 : 64, MAX_PACKET + 300};
    take_limits(&run.in, &from);
    take_timing(&run.in, &from);
    for (size_t at = 0; at <= MAX_DECODERS; at++) {
        run.peer.words[at] = take_code_word(&from);
    }
    while (may_go_on(&run)) {
        size_t action = take(&from) % ACTIONS;
        size_t count = action == REPEAT ? take(&from) % 32 : 1;
        action = action == REPEAT ? take(&from) % RAW : action;
        for (input same = from; count > 0 && may_go_on(&run); count--) {
            from = same;
            act(&run, action);
        }
    }
    audit_reader(&run.in);
    expire(&run, INFINITY);
    const counters *counts = &run.counts;
    assert(run.in.in.release.held_bytes == 0);
    uint64_t counted = counts->delivered + counts->drops.unknown_chunk + counts->lost;
    uint64_t next = (uint64_t)run.in.in.release.next;
    /* WireGuard's datagrams can come after they have been counted as lost. */
    assert(next <= counted && counted <= next + run.in.in.by_flow * counts->lost);
    note_number(counts->lost);
    note_number(counts->drops.protocol_violation);
    reader_free(&run.in);
    return 0;
}

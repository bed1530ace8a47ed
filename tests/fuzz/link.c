/* A libFuzzer target: a writer and a reader, joined by a link that loses, reorders and repeats.

   Each datagram must come at most once, intact, and in order if that was asked for. In a patient
   run no deadline passes and no limit is reached, so a last round of copies must bring them all. */
#include <math.h>
#include <stdlib.h>

#include "sender.h"

enum {
    ALLOWANCE = 24000, /* of work in one run, in bytes or the like, which keeps the fuzzer quick */
    STEP_WORK = 100,
    MAX_PACKETS = 4096,
    MAX_RUNS = 255,
};

typedef struct {
    sender peer;
    reader in;
    counters counts;
    bool is_patient;

    size_t *starts; /* of the records of the packets that have been passed or lost */
    size_t handled;
    size_t handled_bytes;

    bool has_come[MAX_DATAGRAMS];
    size_t come_count;
    size_t come_end;
} lossy_link;

enum {
    SEND, SEND_AND_PASS, PASS, LOSE, PASS_EARLIER, FILL, SEND_FRAMES, COPY, MIX, OTHER_FRAME,
    ACKNOWLEDGE, CHANGE_CODE, CHANGE_SIZE, WAIT, REST, FALSE_ACK, ACTIONS,
};

static void check_deliveries(lossy_link *link, batch *deliveries)
{
    span records = batch_records(deliveries);
    span datagram;
    for (uint32_t flow; next_record(&records, &datagram, &flow);) {
        size_t index = flow / FLOW_STEP;
        assert(flow % FLOW_STEP == 0 && index < link->peer.datagram_count);
        assert(datagram.size == link->peer.sizes[index]);
        assert(memcmp(datagram.bytes, noise(index), datagram.size) == 0);
        assert(!link->has_come[index]);
        bool is_loose = link->in.in.by_flow && datagram.size > 0 && datagram.bytes[0] == 4;
        assert(index >= link->come_end || !link->in.in.release.ordered || is_loose);
        link->has_come[index] = true;
        link->come_count++;
        link->come_end = is_loose ? link->come_end : index + 1;
    }
    const counters *counts = &link->counts;
    assert(counts->drops.protocol_violation + counts->drops.bad_authentication == 0);
    assert(counts->drops.malformed + counts->drops.unknown_chunk == 0);
    note_records(deliveries);
    free(deliveries->bytes);
}

static void pass(lossy_link *link, size_t start, size_t end)
{
    batch deliveries = {0};
    span packets = {link->peer.packets.bytes + start, end - start};
    reader_read(&link->in, packets, 1, link->peer.now, &deliveries);
    check_deliveries(link, &deliveries);
    check_limits(&link->in);
}

/* Takes the next packets off the link. */
static void handle(lossy_link *link, size_t count, bool arrive)
{
    const batch *packets = &link->peer.packets;
    size_t start = link->handled_bytes;
    for (; count > 0 && link->handled < packets->count; count--) {
        span rest = {packets->bytes + link->handled_bytes, packets->size - link->handled_bytes};
        span packet;
        next_record(&rest, &packet, NULL);
        link->starts[smaller(link->handled++, MAX_PACKETS)] = link->handled_bytes;
        link->handled_bytes = packets->size - rest.size;
    }
    link->starts[smaller(link->handled, MAX_PACKETS)] = link->handled_bytes;
    if (arrive && start < link->handled_bytes) {
        pass(link, start, link->handled_bytes);
    }
}

static void pass_earlier(lossy_link *link)
{
    size_t count = smaller(link->handled, MAX_PACKETS - 1);
    if (count > 0) {
        size_t at = count - 1 - take(link->peer.from) % count;
        pass(link, link->starts[at], link->starts[at + 1]);
    }
}

static void expire(lossy_link *link, double now)
{
    batch deliveries = {0};
    reader_expire(&link->in, now, &deliveries);
    check_deliveries(link, &deliveries);
}

static void acknowledge(lossy_link *link, size_t number)
{
    const arrivals *settled = &reader_path(&link->in, number)->settled;
    uint8_t runs[MAX_RUNS * FIELD_SIZE];
    size_t count = arrivals_write_runs(settled, arrivals_first_missing(settled, 0), runs, MAX_RUNS);
    note_bytes((span){runs, count * FIELD_SIZE});
    settle_sources(link->peer.out.paths[number], settled->next, (span){runs, count * FIELD_SIZE});
}

static void acknowledge_falsely(lossy_link *link, size_t number)
{
    input *from = link->peer.from;
    sending_path *path = link->peer.out.paths[number];
    int64_t end = path->next_slot + 8 - (int64_t)take(from);
    size_t wanted = take(from) % 16;
    size_t size = smaller(wanted, from->left);
    settle_sources(path, end, (span){from->bytes, size});
    *from = (input){from->bytes + size, from->left - size};
}

static void let_time_pass(lossy_link *link, bool rests)
{
    sender *peer = &link->peer;
    peer->now += take_seconds(peer->from) / (link->is_patient ? 1e4 : 1);
    expire(link, peer->now);
    if (rests) {
        reader_rest(&link->in, peer->now);
        writer_rest(&peer->out, peer->now);
    }
}

static void act(lossy_link *link)
{
    sender *peer = &link->peer;
    size_t choice = take(peer->from);
    size_t index = choice < 160 ? 0 : 1 + choice / ACTIONS % (PATHS - 1);
    size_t action = choice % ACTIONS;
    peer->work += STEP_WORK;
    switch (action) {
    case SEND:
    case SEND_AND_PASS:
        send_datagrams(peer, index);
        handle(link, action == SEND ? 0 : SIZE_MAX, true);
        break;
    case PASS:
    case LOSE:
        handle(link, 1 + choice / ACTIONS, action == PASS);
        break;
    case PASS_EARLIER:
        pass_earlier(link);
        break;
    case FILL:
        send_fillers(peer, index);
        break;
    case SEND_FRAMES:
        send_frames(peer, index);
        break;
    case COPY:
        add_timed_copies(peer, index);
        break;
    case MIX:
        add_mixes(peer, index, !link->is_patient);
        break;
    case OTHER_FRAME:
        add_other_frame(peer);
        break;
    case CHANGE_CODE:
        change_code(peer, index);
        break;
    case CHANGE_SIZE:
        change_packet_size(peer, index);
        break;
    case WAIT:
    case REST:
        let_time_pass(link, action == REST);
        break;
    default:
        (action == ACKNOWLEDGE || link->is_patient ? acknowledge : acknowledge_falsely)(
            link, path_number(index));
    }
}

/* Starts where a number that is sent only in part is about to wrap, or at 0. */
static void take_first_numbers(lossy_link *link, input *from)
{
    static const int64_t firsts[] = {0, (1 << SHORT_NUMBER_BITS) - 5, (1 << NUMBER_BITS) - 5,
                                     (INT64_C(1) << 32) - 5};
    size_t choice = take(from);
    writer *out = &link->peer.out;
    link->in.in.release.next = firsts[choice & 3];
    out->next_datagram = (uint64_t)firsts[choice & 3];
    out->short_until = out->next_datagram + (choice & 4 ? 10 : MAX_DATAGRAMS);
    for (size_t index = 0; index < PATHS && choice & 8; index++) {
        receiving_path *far = reader_path(&link->in, path_number(index));
        sending_path *near = out->paths[path_number(index)];
        near->next_slot = near->next_control = firsts[3];
        far->slots.next = far->settled.next = far->controls.next = firsts[3];
    }
}

static void open_link(lossy_link *link, input *from)
{
    static size_t starts[MAX_PACKETS + 1];
    link->starts = starts;
    reader *in = &link->in;
    start_sender(&link->peer, from);
    start_reader(in, &link->counts);
    in->has_copies = true;
    in->has_mixes = true;
    in->path_count = MAX_PATHS;
    size_t choice = take(from);
    in->in.release.ordered = !(choice & 1);
    in->in.by_flow = choice & 64;
    link->is_patient = !(choice & 2);
    in->in.release.paced = in->in.release.ordered && !link->is_patient && choice & 128;
    if (link->is_patient) {
        in->in.deadline = in->in.patience = 5;
    } else {
        take_limits(in, from);
        take_timing(in, from);
        link->peer.out.store_limits = in->store_limits;
    }
    link->peer.out.deadline = in->in.deadline;
    take_first_numbers(link, from);
}

static void copy_all_that_is_missing(lossy_link *link)
{
    const timetable at_once = {
        .confirmed_end = INT64_MAX,
        .missing_before = INFINITY,
        .last_age = INFINITY,
        .late_age = INFINITY,
        .max_copies = SIZE_MAX,
        .allowance = INFINITY,
    };
    for (size_t index = 0; index < PATHS; index++) {
        acknowledge(link, path_number(index));
        add_copies(&link->peer, index, &at_once);
        send_frames(&link->peer, 0);
    }
    handle(link, SIZE_MAX, true);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    input from = {bytes, size};
    lossy_link link = {0};
    open_link(&link, &from);
    while (from.left > 0 && link.peer.work < ALLOWANCE) {
        act(&link);
    }
    handle(&link, SIZE_MAX, true);
    if (link.is_patient) {
        copy_all_that_is_missing(&link);
        assert(link.come_count == link.peer.datagram_count);
    }
    audit_reader(&link.in);
    expire(&link, INFINITY);
    assert(link.come_count == link.counts.delivered && link.in.in.release.held_bytes == 0);
    /* WireGuard's datagrams can come after they have been counted as lost. */
    assert(link.come_count + link.counts.lost <= link.peer.datagram_count || link.in.in.by_flow);
    reader_free(&link.in);
    end_sender(&link.peer);
    return 0;
}

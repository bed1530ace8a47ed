/* Makes slots: packs datagrams into sources, adds parity and riding frames, and seals them. */
#include <math.h>

#include "frames.h"
#include "packing.h"
#include "writer.h"

enum {
    SLOT_HEADER_SIZE = WORD_SIZE + CODED_HEADER_SIZE,
    SOURCE_HEADER_SIZE = STAMP_SIZE + CHUNK_HEADER_SIZE,
    PACKET_OVERHEAD = SEAL_SIZE + SLOT_HEADER_SIZE + SOURCE_HEADER_SIZE,
    SHORT_OVERHEAD = SEAL_SIZE + SHORT_HEADER_SIZE,
};

/* What one call works on. */
typedef struct {
    writer *out;
    sending_path *path;
    batch *packets;
    double now;
    span riders;               /* records of the frames that have found no room yet */
    bool may_be_short;
    uint8_t stamp[STAMP_SIZE]; /* for slots without a source */
} writing;

/* The sizes of one slot's parts. */
typedef struct {
    bool is_short;
    size_t parity; /* with the frames of draining codes */
    size_t drains;
    span riders;
    size_t frames;
    size_t total;
} slot_plan;

static size_t parity_size(const stream_encoder *encoder)
{
    return encoder != NULL ? encoder->code.B * encoder_next_width(encoder) : 0;
}

static bool is_draining(const sending_path *path, size_t which)
{
    return path->drains[which].encoder != NULL && path->drains[which].end > path->next_slot;
}

static bool is_one_whole_datagram(span source)
{
    return source.size > 0 && (source.bytes[STAMP_SIZE] & (CHUNK_SIZED | CHUNK_FRAGMENT)) == 0;
}

static void take_riders(writing *work, slot_plan *plan)
{
    span waiting = work->riders;
    span rider;
    for (size_t count = MAX_DRAINS; count < MAX_FRAMES; count++) {
        if (!next_record(&waiting, &rider, NULL) ||
            SEAL_SIZE + plan->total + FIELD_SIZE + plan->frames + rider.size >
                work->path->packet_size) {
            break;
        }
        plan->frames += rider.size;
        plan->riders.size += work->riders.size - waiting.size;
        work->riders = waiting;
    }
}

static slot_plan plan_slot(writing *work, span source)
{
    const sending_path *path = work->path;
    slot_plan plan = {.parity = parity_size(path->code.encoder), .riders = {work->riders.bytes, 0}};
    for (size_t which = 0; which < MAX_DRAINS; which++) {
        if (is_draining(path, which)) {
            size_t parity = parity_size(path->drains[which].encoder);
            plan.drains += FRAME_HEADER_SIZE + SLOT_HEADER_SIZE + parity;
        }
    }
    plan.is_short = work->may_be_short && plan.drains == 0 && is_one_whole_datagram(source);
    if (plan.is_short) {
        plan.total = SHORT_HEADER_SIZE + source.size - SOURCE_HEADER_SIZE;
    } else {
        plan.total = SLOT_HEADER_SIZE + (source.size ? source.size : STAMP_SIZE) + plan.parity;
    }
    plan.frames = plan.drains;
    take_riders(work, &plan);
    plan.total += plan.frames > 0 ? FIELD_SIZE + plan.frames : 0;
    plan.parity += plan.drains > 0 ? FIELD_SIZE + plan.drains : 0;
    return plan;
}

/* Returns the byte after the coded slot. */
static uint8_t *write_coded(writing *work, uint8_t *at, stream_encoder *encoder, span source)
{
    size_t size = CODED_HEADER_SIZE + source.size + parity_size(encoder);
    if (encoder == NULL) {
        memcpy(write_big_endian(at, source.size, CODED_HEADER_SIZE), source.bytes, source.size);
    } else if (encoder_encode(encoder, source.bytes, source.size, encoder_next_width(encoder),
                              at) != CODING_OK) {
        work->packets->failed = true;
    }
    return at + size;
}

static uint8_t *write_frames(writing *work, uint8_t *at, slot_plan plan)
{
    if (plan.frames == 0) {
        return at;
    }
    at = write_big_endian(at, plan.frames, FIELD_SIZE);
    for (size_t which = 0; which < MAX_DRAINS; which++) {
        const running_code *drain = &work->path->drains[which];
        if (is_draining(work->path, which)) {
            size_t size = SLOT_HEADER_SIZE + parity_size(drain->encoder);
            at = write_frame_header(at, FRAME_DRAIN, size);
            at = write_big_endian(at, drain->word, WORD_SIZE);
            at = write_coded(work, at, drain->encoder, (span){work->stamp, 0});
        }
    }
    traffic_by_kind *sent = &work->out->counts->sent;
    for (span rider; next_record(&plan.riders, &rider, NULL); at += rider.size) {
        memcpy(at, rider.bytes, rider.size);
        if (traffic_of_frames(sent, rider) != &sent->control) {
            count_repair_bytes(work->out, work->path, rider.size);
        }
    }
    return at;
}

static void write_short_slot(writing *work, uint8_t *at, span source, slot_plan plan)
{
    uint32_t flags = SHORT_SLOT | (plan.frames > 0 ? SHORT_HAS_FRAMES : 0);
    uint32_t flow = read_big_endian(source.bytes + STAMP_SIZE, CHUNK_HEADER_SIZE);
    uint32_t pause_and_number = read_big_endian(source.bytes + 2, 4);
    uint32_t pause = pause_and_number >> NUMBER_BITS;
    uint32_t number = pause_and_number & ((UINT32_C(1) << SHORT_NUMBER_BITS) - 1);
    at = write_big_endian(at, flags << 16 | flow, CHUNK_HEADER_SIZE);
    at = write_big_endian(at, read_big_endian(source.bytes, 2), 2);
    at = write_big_endian(at, pause << SHORT_NUMBER_BITS | number, 3);
    at = write_frames(work, at, plan);
    memcpy(at, source.bytes + SOURCE_HEADER_SIZE, source.size - SOURCE_HEADER_SIZE);
}

static void write_full_slot(writing *work, uint8_t *at, span source, slot_plan plan)
{
    const running_code *code = &work->path->code;
    uint32_t flags = (source.size == 0 ? HAS_STAMP : 0) | (plan.frames > 0 ? HAS_FRAMES : 0);
    at = write_big_endian(at, code->word | flags, WORD_SIZE);
    if (source.size == 0) {
        memcpy(at, work->stamp, STAMP_SIZE);
        at += STAMP_SIZE;
    }
    write_coded(work, write_frames(work, at, plan), code->encoder, source);
}

static void count_slot(writing *work, span source, slot_plan plan)
{
    sending_path *path = work->path;
    traffic_by_kind *sent = &work->out->counts->sent;
    size_t size = SEAL_SIZE + plan.total;
    if (size > path->largest_packet) {
        path->largest_packet = size;
        path->largest_end = path->next_slot;
    }
    count_packet(source.size > 0 ? &sent->data : &sent->parity, size);
    count_repair_bytes(work->out, path, source.size > 0 ? plan.parity : size + path->ip_overhead);
}

static void write_slot(void *context, span source)
{
    writing *work = context;
    slot_plan plan = plan_slot(work, source);
    uint8_t *packet = batch_add(work->packets, 0, SEAL_SIZE + plan.total);
    if (packet == NULL) {
        return;
    }
    (plan.is_short ? write_short_slot : write_full_slot)(work, packet + HEADER_SIZE, source, plan);
    if (work->out->keeps_sources) {
        store_put(&work->path->sent, work->path->next_slot, source, work->now);
    }
    work->packets->failed |= !seal_packet(work->out, work->path, KIND_SLOT, packet, plan.total);
    count_slot(work, source, plan);
}

/* Tells the receiver how much of the last datagram's deadline has already passed. */
static uint32_t pause_at(const writer *out, double now)
{
    double share = out->next_datagram > 0 ? (now - out->last_data_at) / out->deadline : 1;
    return share < 1 ? (uint32_t)(fmax(share, 0) * PAUSE_STEPS) : PAUSE_STEPS;
}

static void count_burst(sending_path *path, double deadline, double now)
{
    if (now - path->burst_at >= deadline / STEPS_PER_DEADLINE) {
        if (path->datagrams > 0) {
            path->bursts++;
            path->busy_time += fmin(now - path->burst_at, deadline);
        }
        path->burst_at = now;
    }
}

static void count_datagrams(writing *work, traffic taken, uint64_t slots)
{
    sending_path *path = work->path;
    uint64_t application_bytes = taken.size + taken.packets * path->ip_overhead;
    count_burst(path, work->out->deadline, work->now);
    path->data_slots += slots;
    path->datagrams += taken.packets;
    path->datagram_bytes += taken.size;
    path->application_bytes += application_bytes;
    path->data_end = path->next_slot;
    path->last_data_at = work->now;
    work->out->last_data_at = work->now;
    work->out->next_datagram += taken.packets;
    work->out->counts->taken += taken.packets;
    work->out->counts->application_bytes += application_bytes;
    if (path->code.encoder != NULL && slots > taken.packets) {
        size_t headers = PACKET_OVERHEAD + path->ip_overhead;
        count_repair_bytes(work->out, path, (size_t)(slots - taken.packets) * headers);
    }
}

void write_datagrams(writer *out, sending_path *path, const run *runs, size_t run_count,
                     span frames, double now, batch *packets)
{
    traffic taken = measure_runs(runs, run_count);
    bool is_plain = !path->code.encoder && !is_draining(path, 0) && !is_draining(path, 1);
    bool may_be_short = is_plain && out->next_datagram + taken.packets <= out->short_until;
    writing work = {out, path, packets, now, frames, may_be_short, {0}};
    int64_t first_slot = path->next_slot;
    if (taken.packets > 0) {
        store_trim(&path->sent, now - out->deadline);
        size_t overhead = PACKET_OVERHEAD + sizeof(record_header);
        batch_reserve(packets, taken.size + taken.packets * overhead);
        packer packing;
        packing.sink = write_slot;
        packing.context = &work;
        packing.number = out->next_datagram;
        packing.clock = clock_at(now);
        packing.largest_whole =
            is_plain ? path->packet_size - (may_be_short ? SHORT_OVERHEAD : PACKET_OVERHEAD) : 0;
        /* Without parity, only the fragments of a lone datagram gain from being alike. */
        size_t room = is_plain && taken.packets > 1
                          ? path->capacity - STAMP_SIZE
                          : even_room(path->capacity, taken.packets, taken.size);
        packer_start(&packing, room, pause_at(out, now));
        for (size_t at = 0; at < run_count; at++) {
            span records = runs[at].records;
            for (span datagram; next_record(&records, &datagram, NULL);) {
                packer_add(&packing, runs[at].flow, datagram.bytes, datagram.size);
            }
        }
        packer_flush(&packing);
        count_datagrams(&work, taken, (uint64_t)(path->next_slot - first_slot));
    }
    write_controls(out, path, work.riders, packets);
}

void write_fillers(writer *out, sending_path *path, size_t count, double now, batch *packets)
{
    writing work = {.out = out, .path = path, .packets = packets, .now = now};
    write_stamp(work.stamp, clock_at(now), pause_at(out, now), out->next_datagram);
    for (; count > 0 && !packets->failed; count--) {
        write_slot(&work, (span){work.stamp, 0});
    }
}

#include "opening.h"

typedef struct {
    uint32_t word;
    uint32_t clock;
    span frames;
    span coded;
    span source;
    const uint8_t *stamp; /* of a slot without a source */
} slot_parts;

static bool is_agreed_repair(const reader *in, uint8_t type)
{
    return (type == FRAME_COPY && in->has_copies) || (type == FRAME_REPAIR && in->has_mixes);
}

static outcome take_part(const opened *packet, span body)
{
    receiving_path *path = packet->path;
    batch *parts = &path->parts;
    const uint8_t *flags = consume(&body, 1);
    uint8_t type = flags ? *flags & PART_TYPE_MASK : 0;
    if (!is_agreed_repair(packet->in, type)) {
        return VIOLATION;
    }
    if (*flags & FIRST_PART) {
        packet->in->counts->drops.incomplete_part += parts->size > 0;
        parts->size = 0;
    } else if (packet->number != path->next_part || parts->size == 0) {
        packet->in->counts->drops.incomplete_part++;
        return TAKEN;
    }
    if (body.size == 0 || parts->size + body.size > SLOT_NAME_SIZE + MAX_PACKET) {
        return VIOLATION;
    }
    if (!batch_reserve(parts, body.size)) {
        return FAILED;
    }
    memcpy(parts->bytes + parts->size, body.bytes, body.size);
    parts->size += body.size;
    path->next_part = packet->number + 1;
    if (!(*flags & LAST_PART)) {
        return TAKEN;
    }
    frame whole = {type, {parts->bytes, parts->size}};
    parts->size = 0;
    return recover_by_frame(packet->in, whole, packet->now);
}

static outcome take_drain(const opened *packet, span body)
{
    const uint8_t *word = consume(&body, WORD_SIZE);
    if (word == NULL) {
        return VIOLATION;
    }
    return recover_by_code(packet->in, packet->path, read_big_endian(word, WORD_SIZE),
                           packet->number, body, packet->now);
}

static outcome take_frame(const opened *packet, frame found, bool is_in_slot)
{
    reader *in = packet->in;
    if (is_agreed_repair(in, found.type)) {
        return recover_by_frame(in, found, packet->now);
    }
    if (found.type == FRAME_DRAIN && is_in_slot) {
        return take_drain(packet, found.body);
    }
    if (found.type == FRAME_PART && (in->has_copies || in->has_mixes) && !is_in_slot) {
        return take_part(packet, found.body);
    }
    if (found.type == FRAME_ACK &&
        coalesce_ack(&in->acks, packet->path->number, found.body, packet->now)) {
        return TAKEN;
    }
    bool may_ride =
        found.type == FRAME_ACK || found.type == FRAME_ASK || found.type == FRAME_REPORT;
    if (!is_in_slot || (may_ride && in->has_copies)) {
        in->hooks.on_event(in->hooks.context, found.type, packet->path->number,
                           (double)(SEAL_SIZE + packet->size), found.body);
    }
    return TAKEN;
}

static outcome take_frames(const opened *packet, span frames, bool is_in_slot)
{
    outcome result = TAKEN;
    size_t drains = 0;
    for (size_t count = 0; frames.size > 0 && result == TAKEN; count++) {
        frame found;
        if (count == MAX_FRAMES || !next_frame(&frames, &found) ||
            (is_in_slot && found.type == FRAME_DRAIN && drains++ == MAX_DRAINS)) {
            return VIOLATION;
        }
        result = take_frame(packet, found, is_in_slot);
    }
    return result;
}

outcome open_control(const opened *packet)
{
    span frames = {packet->text, packet->size};
    traffic *kind = traffic_of_frames(&packet->in->counts->received, frames);
    count_packet(kind, SEAL_SIZE + packet->size);
    return take_frames(packet, frames, false);
}

static bool split_frames(span *rest, span *frames)
{
    const uint8_t *field = consume(rest, FIELD_SIZE);
    frames->size = field ? read_big_endian(field, FIELD_SIZE) : 0;
    frames->bytes = consume(rest, frames->size);
    return field != NULL && frames->bytes != NULL;
}

static bool split_full_slot(span rest, slot_parts *parts)
{
    const uint8_t *field = consume(&rest, WORD_SIZE);
    if (field == NULL) {
        return false;
    }
    uint32_t word = read_big_endian(field, WORD_SIZE);
    parts->word = word & CODE_MASK;
    if ((word & HAS_STAMP && (parts->stamp = consume(&rest, STAMP_SIZE)) == NULL) ||
        (word & HAS_FRAMES && !split_frames(&rest, &parts->frames))) {
        return false;
    }
    parts->coded = rest;
    field = consume(&rest, CODED_HEADER_SIZE);
    size_t size = field ? read_length(field + 1) : 0;
    parts->source = (span){consume(&rest, size), size};
    bool has_source = size >= STAMP_SIZE && parts->source.bytes != NULL;
    if (field == NULL || (parts->stamp ? size > 0 : !has_source)) {
        return false;
    }
    parts->clock = read_big_endian(parts->stamp ? parts->stamp : parts->source.bytes, 2);
    return true;
}

/* Leaves only the datagram in `source`. */
static bool split_short_slot(span rest, slot_parts *parts)
{
    const uint8_t *header = consume(&rest, SHORT_HEADER_SIZE);
    if (header == NULL || (header[0] & SHORT_HAS_FRAMES && !split_frames(&rest, &parts->frames))) {
        return false;
    }
    parts->clock = read_big_endian(header + CHUNK_HEADER_SIZE, 2);
    parts->source = rest;
    return true;
}

/* Writes the stamp and chunk header that a short slot stands for just before its datagram. */
static span restore_source(const opened *packet, slot_parts parts)
{
    uint32_t flow = read_big_endian(packet->text, CHUNK_HEADER_SIZE) & (RESERVED_FLOWS - 1);
    uint32_t pause_and_number = read_big_endian(packet->text + CHUNK_HEADER_SIZE + 2, 3);
    int64_t next = packet->in->in.release.next;
    int64_t number = next + wrapped_distance(pause_and_number, (uint64_t)next, SHORT_NUMBER_BITS);
    size_t size = STAMP_SIZE + CHUNK_HEADER_SIZE + parts.source.size;
    uint8_t *source = packet->text + packet->size - size;
    uint8_t *at =
        write_stamp(source, parts.clock, pause_and_number >> SHORT_NUMBER_BITS, (uint64_t)number);
    write_big_endian(at, flow, CHUNK_HEADER_SIZE);
    return (span){source, size};
}

static void note_slot(const opened *packet, slot_parts parts)
{
    reader *in = packet->in;
    traffic_by_kind *received = &in->counts->received;
    count_packet(parts.stamp ? &received->parity : &received->data, SEAL_SIZE + packet->size);
    intake_note_transit(&in->in, parts.clock, packet->now);
    if (packet->is_newest) {
        packet->path->clock = parts.clock;
        packet->path->clock_at = packet->now;
        packet->path->received_to_clock = packet->path->received;
    }
}

static void note_front(const opened *packet, int64_t front)
{
    packet->path->front = front;
    if (packet->follows_gap && front > packet->in->gap_front) {
        packet->in->gap_front = front;
    }
}

outcome open_slot(const opened *packet)
{
    reader *in = packet->in;
    span text = {packet->text, packet->size};
    bool is_short = in->has_copies && text.size > 0 && text.bytes[0] & SHORT_SLOT;
    slot_parts parts = {0};
    if (!(is_short ? split_short_slot : split_full_slot)(text, &parts)) {
        return VIOLATION;
    }
    note_slot(packet, parts);
    /* Repairs go first: they are older, so this slot's datagrams need not be held for them. */
    outcome result = take_frames(packet, parts.frames, true);
    if (result == TAKEN) {
        result =
            recover_by_code(in, packet->path, parts.word, packet->number, parts.coded, packet->now);
    }
    if (result == TAKEN && parts.stamp != NULL) {
        result = intake_source(&in->in, (span){parts.stamp, STAMP_SIZE}, false, packet->now);
    }
    if (result != TAKEN) {
        return result;
    }
    span source = is_short ? restore_source(packet, parts) : parts.source;
    if (packet->is_newest) {
        note_front(packet, intake_number(&in->in, parts.stamp ? parts.stamp : source.bytes));
    }
    if (arrivals_lacks(&packet->path->settled, packet->number)) {
        return settle_source(in, packet->path, packet->number, source, false, packet->now);
    }
    /* It was repaired, or is too old to be repaired. The release queue knows which. */
    return source.size > 0 ? intake_source(&in->in, source, false, packet->now) : TAKEN;
}

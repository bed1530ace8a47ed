#include "intake.h"

#include <math.h>

#include "objects.h"

/* Work outside the decoder, in its steps */
enum { EFFORT_PER_REPAIR = 500, PARTIAL_BYTES_PER_EFFORT = 32 };

typedef enum { TAKEN, VIOLATION, FAILED } outcome;

typedef struct {
    const uint8_t *bytes;
    size_t size;
} span;

/* Where some chunks came from. */
typedef struct {
    intake *in;
    PyObject *owner;
    double now;
    double due; /* when they would have arrived if not lost */
    bool repaired;
} origin;

static outcome unless_failed(bool succeeded)
{
    return succeeded ? TAKEN : FAILED;
}

static outcome drop(const intake *in, const char *reason)
{
    return unless_failed(count_drop(in->release.stats, reason));
}

static bool count_repair(const origin *from)
{
    from->in->repaired++;
    PyObject *delays = PyObject_GetAttr(from->in->release.stats, names.repair_delays);
    PyObject *delay = delays ? PyFloat_FromDouble(from->now - from->due) : NULL;
    PyObject *result =
        delay ? PyObject_CallMethodObjArgs(delays, names.observe, delay, NULL) : NULL;
    Py_XDECREF(delays);
    Py_XDECREF(delay);
    Py_XDECREF(result);
    return result != NULL;
}

static outcome take_datagram(const origin *from, int64_t number, uint32_t flow, PyObject *datagram,
                             bool repaired, double expiry_time)
{
    return unless_failed(datagram != NULL &&
                         release_add(&from->in->release, number, flow, datagram, expiry_time) &&
                         (!repaired || count_repair(from)));
}

static outcome take_fragment(const origin *from, int64_t number, const chunk *fragment,
                             double expiry_time)
{
    intake *in = from->in;
    release_queue *queue = &in->release;
    if (queue->partial_bytes > in->max_partial_bytes && number > queue->next) {
        return release_expect(queue, number, expiry_time) ? drop(in, "reassembly_limit") : FAILED;
    }
    release_entry *entry = release_entry_for(queue, number);
    if (entry == NULL) {
        return FAILED;
    }
    size_t cost_before = entry->pieces ? entry->pieces->cost : 0;
    piece_result result = partial_add(&entry->pieces, from->owner, fragment, in->limits);
    size_t growth = entry->pieces ? entry->pieces->cost - cost_before : 0;
    queue->partial_bytes += growth;
    /* One packet can repair hundreds of fragments, and a high index makes a large table. */
    in->effort += from->repaired ? growth / PARTIAL_BYTES_PER_EFFORT : 0;
    switch (result) {
    case PIECE_KEPT:
        entry->pieces->repaired |= from->repaired;
        return unless_failed(release_expect(queue, number, expiry_time));
    case PIECE_COMPLETES:
        return take_datagram(from, number, fragment->flow, partial_join(entry->pieces),
                             from->repaired || entry->pieces->repaired, expiry_time);
    case PIECE_DUPLICATE:
        return drop(in, "duplicate");
    case PIECE_INVALID:
        release_drop_pieces(queue, entry);
        return VIOLATION;
    default:
        PyErr_NoMemory();
        return FAILED;
    }
}

static outcome take_chunk(const origin *from, int64_t number, const chunk *found,
                          double expiry_time)
{
    const intake *in = from->in;
    if (!release_wants(&in->release, number)) {
        bool late = from->repaired || release_gave_up_on(&in->release, number);
        return drop(in, late ? "late" : "duplicate");
    }
    if (from->now - from->due > in->deadline) {
        return drop(in, "late");
    }
    if (found->fragment != WHOLE) {
        return take_fragment(from, number, found, expiry_time);
    }
    PyObject *datagram = new_bytes(found->bytes, found->size);
    return take_datagram(from, number, found->flow, datagram, from->repaired, expiry_time);
}

/* Takes a stamp and the chunks after it, if any. */
static outcome take_source(const origin *from, span source)
{
    intake *in = from->in;
    release_queue *queue = &in->release;
    const uint8_t *end = source.bytes + source.size;
    if (source.size < STAMP_SIZE || !chunks_are_valid(source.bytes + STAMP_SIZE, end)) {
        return VIOLATION;
    }
    uint32_t first = read_big_endian(source.bytes + 2, 4);
    int64_t number = queue->next + wrapped_distance(first, (uint64_t)queue->next, NUMBER_BITS);
    double own_expiry = from->due + (queue->ordered ? in->hold : in->patience);
    /* The datagram before the first is older by the pause, and so is its deadline. */
    double older = from->due + in->deadline - in->pause_step * (first >> NUMBER_BITS);
    double expiry_time = queue->ordered ? fmin(own_expiry, older) : own_expiry;
    const uint8_t *at = source.bytes + STAMP_SIZE;
    outcome result = at < end ? TAKEN : unless_failed(release_expect(queue, number, expiry_time));
    while (at < end && result == TAKEN) {
        chunk found;
        at = read_chunk(at, end, &found);
        result = take_chunk(from, number++, &found, expiry_time);
        expiry_time = own_expiry;
    }
    return result;
}

/* Estimates when a lost slot would have arrived: no later than the slots after it did. */
static double due_time(const intake *in, uint64_t index, const uint8_t *stamp)
{
    int64_t ticks = wrapped_distance(in->clock, read_big_endian(stamp, 2), 16);
    double due = in->clock_at - fmax((double)ticks / CLOCK_HZ, 0);
    for (size_t back = 1; back <= in->gap_count && back <= REMEMBERED_LOSSES; back++) {
        const seen_gap *gap = &in->gaps[(in->gap_count - back) % REMEMBERED_LOSSES];
        if (gap->index <= index) {
            break;
        }
        due = fmin(due, gap->time);
    }
    return due;
}

typedef struct {
    intake *in;
    double now;
    outcome result;
} repairing;

static bool take_repair(void *context, uint64_t index, const uint8_t *source, size_t size)
{
    repairing *work = context;
    outcome result = size == 0 ? TAKEN : VIOLATION;
    work->in->effort += EFFORT_PER_REPAIR;
    if (size >= STAMP_SIZE) {
        PyObject *owner = new_bytes(source, size);
        origin from = {work->in, owner, work->now, due_time(work->in, index, source), true};
        result = owner ? take_source(&from, (span){bytes_of(owner), size}) : FAILED;
        Py_XDECREF(owner);
    }
    work->result = result > work->result ? result : work->result;
    return result != FAILED;
}

/* Leaves `in->decoder` NULL if there is none for this code. */
static bool select_decoder(intake *in, uint32_t word)
{
    if (in->decoder != NULL && in->decoder_word == word) {
        return true;
    }
    PyObject *found = PyObject_CallFunction(in->find_decoder, "Id", word, in->clock_at);
    if (found == NULL) {
        return false;
    }
    replace_reference(&in->decoder, Py_TYPE(found) == decoder_type ? found : NULL);
    in->decoder_word = word;
    Py_DECREF(found);
    return true;
}

static outcome repair(intake *in, uint32_t word, uint64_t index, span coded, double now)
{
    if (word == UNCODED) {
        return TAKEN;
    }
    if (!select_decoder(in, word)) {
        return FAILED;
    }
    if (in->decoder == NULL) {
        return TAKEN;
    }
    if (in->skips_parity && drop(in, "repair_budget") == FAILED) {
        return FAILED;
    }
    PyObject *held = Py_NewRef(in->decoder);
    stream_decoder *decoder = decoder_of(held);
    repairing work = {in, now, TAKEN};
    decoder->skips_parity = in->skips_parity;
    coding_status status =
        decoder_decode(decoder, index, coded.bytes, coded.size, take_repair, &work);
    in->effort += decoder->effort;
    decoder->effort = 0;
    Py_DECREF(held);
    if (status == CODING_NO_MEMORY && work.result != FAILED) {
        PyErr_NoMemory();
        return FAILED;
    }
    return status == CODING_MALFORMED ? VIOLATION : work.result;
}

/* Removes the first `size` bytes of `rest` and returns them; NULL if there are too few. */
static const uint8_t *consume(span *rest, size_t size)
{
    if (size > rest->size) {
        return NULL;
    }
    rest->size -= size;
    rest->bytes += size;
    return rest->bytes - size;
}

static outcome take_drains(intake *in, uint64_t index, span frames, double now)
{
    span drains[MAX_DRAINS];
    size_t count = 0;
    for (size_t seen = 0; frames.size > 0; seen++) {
        const uint8_t *header = consume(&frames, FRAME_HEADER_SIZE);
        size_t size = header ? read_big_endian(header + 1, FIELD_SIZE) : 0;
        const uint8_t *body = header ? consume(&frames, size) : NULL;
        if (body == NULL || seen == MAX_FRAMES) {
            return VIOLATION;
        }
        if (header[0] == FRAME_DRAIN) {
            if (count == MAX_DRAINS || size < WORD_SIZE) {
                return VIOLATION;
            }
            drains[count++] = (span){body, size};
        }
    }
    outcome result = TAKEN;
    for (size_t at = 0; at < count && result == TAKEN; at++) {
        uint32_t word = read_big_endian(consume(&drains[at], WORD_SIZE), WORD_SIZE);
        result = repair(in, word, index, drains[at], now);
    }
    return result;
}

typedef struct {
    uint32_t word;
    span frames;
    span coded;
    span source; /* only the stamp, in a slot without data */
} slot_parts;

static bool split_slot(span rest, slot_parts *parts)
{
    const uint8_t *field = consume(&rest, WORD_SIZE);
    if (field == NULL) {
        return false;
    }
    *parts = (slot_parts){.word = read_big_endian(field, WORD_SIZE)};
    if (parts->word & HAS_STAMP) {
        parts->source = (span){consume(&rest, STAMP_SIZE), STAMP_SIZE};
    }
    if (parts->word & HAS_FRAMES) {
        field = consume(&rest, FIELD_SIZE);
        parts->frames.size = field ? read_big_endian(field, FIELD_SIZE) : 0;
        parts->frames.bytes = consume(&rest, parts->frames.size);
        if (field == NULL || parts->frames.bytes == NULL) {
            return false;
        }
    }
    parts->coded = rest;
    field = consume(&rest, CODED_HEADER_SIZE);
    size_t size = field ? read_length(field + 1) : 0;
    if (field == NULL || (size > 0) == (bool)(parts->word & HAS_STAMP)) {
        return false;
    }
    if (size > 0) {
        parts->source = (span){consume(&rest, size), size};
    }
    return parts->source.bytes != NULL && parts->source.size >= STAMP_SIZE;
}

static outcome take_slot(intake *in, uint64_t index, PyObject *slot, int64_t ahead, double now)
{
    slot_parts parts;
    if (!split_slot((span){bytes_of(slot), size_of(slot)}, &parts)) {
        return VIOLATION;
    }
    if (ahead > 0) {
        in->gaps[in->gap_count++ % REMEMBERED_LOSSES] = (seen_gap){index, now};
    }
    if (ahead >= 0) {
        in->clock = read_big_endian(parts.source.bytes, 2);
        in->clock_at = now;
    }
    traffic *kind = parts.word & HAS_STAMP ? &in->parity : &in->data;
    kind->packets++;
    kind->size += size_of(slot) + SEAL_SIZE;
    /* Repairs go first: they are older, so this slot's datagrams need not be held for them. */
    outcome result = take_drains(in, index, parts.frames, now);
    if (result == TAKEN) {
        result = repair(in, parts.word & CODE_MASK, index, parts.coded, now);
    }
    origin from = {in, slot, now, now, false};
    return result == TAKEN ? take_source(&from, parts.source) : result;
}

bool intake_take(intake *in, uint64_t index, PyObject *slot, int64_t ahead, double now)
{
    size_t packet_size = size_of(slot) + SEAL_SIZE;
    in->largest_packet = packet_size > in->largest_packet ? packet_size : in->largest_packet;
    in->slots++;
    outcome result = take_slot(in, index, slot, ahead, now);
    if (result == VIOLATION) {
        result = drop(in, "protocol_violation");
    }
    return result == TAKEN;
}

bool intake_publish(intake *in)
{
    release_queue *queue = &in->release;
    bool published = add_traffic(queue->stats, names.received, names.data, &in->data) &&
                     add_traffic(queue->stats, names.received, names.parity, &in->parity) &&
                     add_to(queue->stats, names.delivered, queue->delivered) &&
                     add_to(queue->stats, names.lost, queue->lost) &&
                     add_to(queue->stats, names.repaired, in->repaired);
    queue->delivered = queue->lost = in->repaired = 0;
    return published;
}

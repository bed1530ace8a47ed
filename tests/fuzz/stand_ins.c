#include "stand_ins.h"

#include <math.h>
#include <sanitizer/asan_interface.h>

enum { LONGEST_CODE = 12, MOST_LANES = 4, GUARD_SIZE = 256 };

static bool clear_seal(cipher *self, const uint8_t *nonce, uint8_t *text, size_t size)
{
    (void)self;
    memset(text + size, 0, TAG_SIZE);
    memcpy(text + size, nonce, NONCE_SIZE);
    return true;
}

static bool clear_open(cipher *self, const uint8_t *nonce, const uint8_t *sealed, size_t size,
                       uint8_t *plain)
{
    (void)self;
    size -= TAG_SIZE;
    memcpy(plain, sealed, size);
#ifdef __clang__ /* gcc would leave the poison on the stack when the reader returns */
    /* The reader's buffer fits any packet, which would hide a read beyond this one. */
    ASAN_POISON_MEMORY_REGION(plain + size, smaller(GUARD_SIZE, MAX_PACKET - size));
#endif
    return memcmp(sealed + size, nonce, NONCE_SIZE) == 0;
}

cipher clear_cipher = {clear_seal, clear_open};

uint32_t take_code_word(input *from)
{
    size_t shape = take(from);
    size_t losses = take(from);
    size_t T = 1 + shape % LONGEST_CODE;
    size_t B = 1 + losses % T;
    size_t N = 1 + losses / T % B;
    return (uint32_t)(shape / 64 << 24 | T << 16 | B << 8 | N);
}

bool make_code(uint32_t word, stream_code *code)
{
    size_t lanes = (word >> 24) + 1;
    size_t T = word >> 16 & 255;
    size_t B = word >> 8 & 255;
    size_t N = word & 255;
    if (lanes > MOST_LANES || T > LONGEST_CODE || B > T || N > B || N < 1) {
        return false;
    }
    size_t k = T - N + 1;
    uint8_t matrix[LONGEST_CODE * LONGEST_CODE];
    for (size_t at = 0; at < k * B; at++) {
        matrix[at] = k + at % B - at / B <= T ? noise(word)[at] : 0;
    }
    assert(code_init(code, matrix, k * B, T, B, N, lanes) == CODING_OK);
    return true;
}

static bool find_code(void *context, uint32_t word, double now, stream_code *code)
{
    (void)context;
    (void)now;
    return make_code(word, code);
}

static void check_event(void *context, unsigned kind, size_t path, double value, span bytes)
{
    const reader *in = context;
    assert(kind <= EVENT_HOLDING && path < in->path_count && isfinite(value));
#if defined(__SANITIZE_ADDRESS__) || defined(__clang__)
    assert(bytes.size == 0 || !__asan_region_is_poisoned((void *)bytes.bytes, bytes.size));
#endif
    note_number(kind);
    note_bytes(bytes);
}

void start_reader(reader *in, counters *counts)
{
    gf_init();
    *in = (reader){
        .counts = counts,
        .hooks = {check_event, find_code, in},
        .max_slot_gaps = 4096,
        .max_control_gaps = 4096,
        .store_limits = {32768, 32 << 20, 0},
        .budget = {.per_second = 3e7, .reserve = 1e9, .settled_at = -INFINITY},
        .path_count = 1,
        .in = {.limits = {4096, LARGEST_DATAGRAM}, .max_partial_bytes = 4 << 20},
        .in.release = {.counts = counts, .max_held = 2048, .max_held_bytes = 32 << 20},
        .sessions = {{SESSION, &clear_cipher}},
    };
}

void take_limits(reader *in, input *from)
{
    static const size_t counts[] = {1024, 64, 8, 1};
    static const size_t sizes[] = {1 << 20, 20000, 2000, 100};
    static const double reserves[] = {1e9, 1e5, 1e4, 1e3};
    size_t choices = take(from);
    in->max_slot_gaps = counts[choices & 3];
    in->max_control_gaps = counts[choices >> 2 & 3];
    in->store_limits.max_slots = counts[choices >> 4 & 3];
    in->in.release.max_held = counts[choices >> 6];
    choices = take(from);
    in->store_limits.max_bytes = sizes[choices & 3];
    in->in.max_partial_bytes = sizes[choices >> 2 & 3];
    in->in.release.max_held_bytes = sizes[choices >> 4 & 3];
    in->budget.reserve = reserves[choices >> 6];
    in->budget.per_slot = 100;
}

void take_timing(reader *in, input *from)
{
    static const double deadlines[] = {0.1, 0.005, 1, 5};
    static const double patiences[] = {0, 0.01, 0.2, 1};
    size_t choices = take(from);
    in->in.deadline = deadlines[choices & 3];
    in->in.hold = 0.985 * in->in.deadline;
    in->in.hopeful_age = INFINITY;
    in->in.pause_step = in->in.deadline / PAUSE_STEPS;
    in->in.patience = patiences[choices >> 2 & 3];
    in->in.overtime = choices & 16 ? in->in.deadline : 0;
}

double take_seconds(input *from)
{
    return pow((double)take(from), 3) / 1e6; /* up to 16.6, just beyond a turn of the clock */
}

static void check_gaps(const arrivals *seen)
{
    assert(seen->end - seen->first <= seen->max_gaps);
    assert(seen->capacity <= 2 * seen->max_gaps + 8);
}

void check_limits(const reader *in)
{
    const release_queue *queue = &in->in.release;
    /* The fragment that crosses the limit is kept, and the oldest missing datagram is exempt. */
    size_t table = PARTIAL_COST + in->in.limits.max_fragments * (2 * PIECE_COST + 32);
    size_t one_partial = table + in->in.limits.max_datagram + MAX_PACKET;
    assert(!in->failed);
    assert(queue->partial_bytes <= in->in.max_partial_bytes + 2 * one_partial);
    assert(queue->held_bytes <= queue->max_held_bytes);
    assert(queue->expiries.count <= queue->max_held);
    assert(queue->ring_size <= queue->max_held || queue->ring_size == 64);
    assert(in->store_limits.bytes <= in->store_limits.max_bytes);
    for (size_t number = 0; number < MAX_PATHS; number++) {
        const receiving_path *path = in->paths[number];
        if (path != NULL) {
            assert(number < in->path_count);
            check_gaps(&path->slots);
            check_gaps(&path->controls);
            check_gaps(&path->settled);
            assert(path->known.ring_size <= in->store_limits.max_slots ||
                   path->known.ring_size == 16);
            assert(path->parts.capacity <= 2 * (SLOT_NAME_SIZE + MAX_PACKET));
            assert(path->unmixer == NULL || path->unmixer->count <= MAX_EQUATIONS);
        }
    }
}

void audit_store(const source_store *store)
{
    size_t bytes = 0;
    assert((size_t)(store->end - store->first) <= store->limits->max_slots);
    for (int64_t slot = store->first; slot < store->end; slot++) {
        const stored_source *source = store_get(store, slot);
        bytes += source != NULL ? source->size : 0;
    }
    assert(bytes == store->bytes);
}

static void audit_gaps(const arrivals *seen)
{
    int64_t last_seen = -1;
    for (size_t at = seen->first; at < seen->end; at++) {
        assert(last_seen < seen->gaps[at].start && seen->gaps[at].start < seen->gaps[at].end);
        last_seen = seen->gaps[at].end;
    }
    assert(last_seen < seen->next);
}

void audit_reader(const reader *in)
{
    const release_queue *queue = &in->in.release;
    size_t held_bytes = 0;
    size_t partial_bytes = 0;
    size_t stored_bytes = 0;
    for (int64_t number = queue->next; number < queue->used_end; number++) {
        const release_entry *entry = &queue->ring[(size_t)number & (queue->ring_size - 1)];
        held_bytes += entry->held != NULL ? entry->size : 0;
        partial_bytes += entry->pieces != NULL ? entry->pieces->cost : 0;
    }
    for (size_t number = 0; number < MAX_PATHS; number++) {
        const receiving_path *path = in->paths[number];
        if (path != NULL) {
            audit_gaps(&path->slots);
            audit_gaps(&path->controls);
            audit_gaps(&path->settled);
            audit_store(&path->known);
            stored_bytes += path->known.bytes;
        }
    }
    assert(held_bytes == queue->held_bytes);
    assert(partial_bytes == queue->partial_bytes);
    assert(stored_bytes == in->store_limits.bytes);
}

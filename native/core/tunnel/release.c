#include "release.h"

#include <math.h>
#include <stdlib.h>

enum { WORD_BITS = 64, SMALLEST_RING = WORD_BITS };

static size_t place_of(const release_queue *queue, int64_t number)
{
    return (size_t)number & (queue->ring_size - 1);
}

static release_entry *in_ring(const release_queue *queue, int64_t number)
{
    return &queue->ring[place_of(queue, number)];
}

static void set_bit(uint64_t *words, size_t place, bool is_set)
{
    uint64_t bit = UINT64_C(1) << place % WORD_BITS;
    uint64_t *word = &words[place / WORD_BITS];
    *word = is_set ? *word | bit : *word & ~bit;
}

/* Returns the first number from this on whose entry is in use, or `end` if none is before it.
   A peer can leave the whole ring empty with each source, so it is not searched entry by entry. */
static int64_t first_in_use(const release_queue *queue, int64_t number, int64_t end)
{
    while (number < end && number < queue->used_end) {
        size_t place = place_of(queue, number);
        uint64_t bits = queue->in_use[place / WORD_BITS] >> place % WORD_BITS;
        if (bits != 0) {
            number += __builtin_ctzll(bits);
            return number < end ? number : end;
        }
        number += (int64_t)(WORD_BITS - place % WORD_BITS);
    }
    return end;
}

static bool has_arrived(const release_queue *queue, int64_t number)
{
    return number >= queue->next && number < queue->used_end && in_ring(queue, number)->arrived;
}

bool release_wants(const release_queue *queue, int64_t number)
{
    return number >= queue->next && !has_arrived(queue, number);
}

static bool is_remembered(const release_queue *queue, int64_t number)
{
    return number < queue->next && number >= queue->next - REMEMBERED_DATAGRAMS;
}

static void set_given_up(release_queue *queue, int64_t number, bool is_given_up)
{
    set_bit(queue->given_up, (size_t)number % REMEMBERED_DATAGRAMS, is_given_up);
}

static bool gave_up_on(const release_queue *queue, int64_t number)
{
    size_t place = (size_t)number % REMEMBERED_DATAGRAMS;
    uint64_t word = queue->given_up[place / WORD_BITS];
    return is_remembered(queue, number) && (word >> place % WORD_BITS & 1);
}

bool release_has_had(const release_queue *queue, int64_t number)
{
    return is_remembered(queue, number) ? !gave_up_on(queue, number) : has_arrived(queue, number);
}

double release_wake_at(const release_queue *queue)
{
    return queue->expiries.count > 0 ? queue->expiries.items[0].time : INFINITY;
}

static void deliver(release_queue *queue, uint32_t flow, span datagram)
{
    if (flow >= RESERVED_FLOWS) {
        queue->counts->drops.unknown_chunk++;
        return;
    }
    queue->counts->delivered++;
    batch_append(queue->deliveries, flow, datagram);
}

void release_drop_pieces(release_queue *queue, release_entry *entry)
{
    if (entry->pieces != NULL) {
        queue->partial_bytes -= entry->pieces->cost;
        partial_free(entry->pieces);
        entry->pieces = NULL;
    }
}

static void count_lost(release_queue *queue, int64_t end)
{
    int64_t oldest = end - REMEMBERED_DATAGRAMS;
    int64_t number = queue->next > oldest ? queue->next : oldest;
    while (number < end) {
        size_t place = (size_t)number % REMEMBERED_DATAGRAMS;
        size_t count = WORD_BITS - place % WORD_BITS;
        count = (int64_t)count < end - number ? count : (size_t)(end - number);
        uint64_t bits = UINT64_MAX >> (WORD_BITS - count);
        queue->given_up[place / WORD_BITS] |= bits << place % WORD_BITS;
        number += (int64_t)count;
    }
    queue->lost += (uint64_t)(end - queue->next);
    queue->counts->lost += (uint64_t)(end - queue->next);
}

static void deliver_held(release_queue *queue, release_entry *entry)
{
    if (entry->held != NULL) {
        queue->held_bytes -= entry->size;
        deliver(queue, entry->flow, (span){entry->held, entry->size});
        free(entry->held);
        entry->held = NULL;
    }
}

/* Moves past the entry of `next`, which must be in use. */
static void pass_entry(release_queue *queue)
{
    release_entry *entry = in_ring(queue, queue->next);
    release_drop_pieces(queue, entry);
    release_entry passed = *entry;
    *entry = (release_entry){0};
    set_bit(queue->in_use, place_of(queue, queue->next), false);
    if (passed.arrived) {
        set_given_up(queue, queue->next, false);
    } else {
        count_lost(queue, queue->next + 1);
    }
    queue->next++;
    deliver_held(queue, &passed);
}

/* Gives up on whatever is missing below `end`, and delivers all that can then go. */
static void advance(release_queue *queue, int64_t end)
{
    while (queue->next < end || (!queue->paced && has_arrived(queue, queue->next))) {
        int64_t unused_end = first_in_use(queue, queue->next, end);
        if (queue->next < unused_end) {
            count_lost(queue, unused_end);
            queue->next = unused_end;
        } else {
            pass_entry(queue);
        }
    }
    while (queue->expiries.count > 0 && queue->expiries.items[0].end <= queue->next) {
        expiries_pop(&queue->expiries);
    }
}

static bool grow_ring(release_queue *queue, size_t least)
{
    size_t size = queue->ring_size ? queue->ring_size : SMALLEST_RING;
    while (size < least) {
        size *= 2;
    }
    release_entry *ring = calloc(size, sizeof(release_entry));
    uint64_t *in_use = calloc(size / WORD_BITS, sizeof(uint64_t));
    if (ring == NULL || in_use == NULL) {
        free(ring);
        free(in_use);
        return false;
    }
    for (int64_t number = queue->next; number < queue->used_end; number++) {
        size_t place = (size_t)number & (size - 1);
        ring[place] = *in_ring(queue, number);
        set_bit(in_use, place, ring[place].arrived || ring[place].pieces != NULL);
    }
    free(queue->ring);
    free(queue->in_use);
    queue->ring = ring;
    queue->in_use = in_use;
    queue->ring_size = size;
    return true;
}

release_entry *release_entry_for(release_queue *queue, int64_t number)
{
    int64_t oldest = number - (int64_t)queue->max_held + 1;
    if (oldest > queue->next) {
        advance(queue, oldest);
    }
    size_t needed = (size_t)(number - queue->next) + 1;
    if (needed > queue->ring_size && !grow_ring(queue, needed)) {
        return NULL;
    }
    queue->used_end = number < queue->used_end ? queue->used_end : number + 1;
    set_bit(queue->in_use, place_of(queue, number), true);
    return in_ring(queue, number);
}

bool release_add(release_queue *queue, int64_t number, uint32_t flow, span datagram, double time,
                 ordering order)
{
    bool is_idle = queue->next >= queue->used_end && queue->expiries.count == 0;
    if (number == queue->next && is_idle && !queue->paced) {
        set_given_up(queue, queue->next++, false);
        deliver(queue, flow, datagram);
        return true;
    }
    release_entry *entry = release_entry_for(queue, number);
    if (entry == NULL) {
        return false;
    }
    bool is_due = number == queue->next && !queue->paced;
    uint8_t *held = NULL;
    bool is_loose = order == LOOSE;
    if (!queue->ordered || is_due || order == AT_ONCE || (is_loose && number < queue->loose_next)) {
        deliver(queue, flow, datagram);
    } else if ((held = copy_of(datagram)) != NULL) {
        queue->held_bytes += datagram.size;
    } else {
        return false;
    }
    release_drop_pieces(queue, entry);
    *entry = (release_entry){true, is_loose, flow, held, datagram.size, NULL};
    if (!is_due) {
        return release_expect(queue, queue->paced ? number + 1 : number, time);
    }
    advance(queue, number);
    return true;
}

void release_loosen(release_queue *queue, int64_t end)
{
    int64_t number = queue->loose_next > queue->next ? queue->loose_next : queue->next;
    for (;; number++) {
        number = number < end ? first_in_use(queue, number, end) : number;
        if (number >= end && !has_arrived(queue, number)) {
            break;
        }
        if (in_ring(queue, number)->is_loose) {
            deliver_held(queue, in_ring(queue, number));
        }
    }
    queue->loose_next = number;
}

bool release_late(release_queue *queue, int64_t number, uint32_t flow, span datagram)
{
    if (!gave_up_on(queue, number)) {
        return false;
    }
    set_given_up(queue, number, false);
    deliver(queue, flow, datagram);
    return true;
}

bool release_expect(release_queue *queue, int64_t number, double time)
{
    /* After a datagram that has arrived no entry is needed, unless that one may wait longer. */
    bool ends_a_gap = queue->paced || !has_arrived(queue, number - 1);
    bool needs_entry = number > queue->next && (ends_a_gap || time < queue->overtime_until);
    if (needs_entry && !expiries_push(&queue->expiries, (expiry){time, number})) {
        return false;
    }
    while (queue->expiries.count > 0 &&
           (queue->held_bytes > queue->max_held_bytes || queue->expiries.count > queue->max_held)) {
        advance(queue, queue->expiries.items[0].end);
    }
    return true;
}

/* Makes all that is held due at once. Nothing can be delivered here, so a full heap makes room by
   merging with its earliest entry. */
static bool expire_at_once(release_queue *queue)
{
    expiry_heap *heap = &queue->expiries;
    int64_t end = queue->used_end;
    if (heap->count > 0 && heap->count >= queue->max_held) {
        end = heap->items[0].end > end ? heap->items[0].end : end;
        expiries_pop(heap);
    }
    return expiries_push(heap, (expiry){-INFINITY, end});
}

void release_set_order(release_queue *queue, bool ordered, bool paced)
{
    if (paced && !queue->paced && queue->used_end > queue->next) {
        paced = expire_at_once(queue);
    }
    queue->ordered = ordered;
    queue->paced = paced;
}

void release_expire(release_queue *queue, double now)
{
    while (queue->expiries.count > 0 && queue->expiries.items[0].time <= now) {
        advance(queue, queue->expiries.items[0].end);
    }
}

void release_shrink(release_queue *queue)
{
    if (queue->next >= queue->used_end && queue->expiries.count == 0) {
        free(queue->ring);
        free(queue->in_use);
        free(queue->expiries.items);
        queue->ring = NULL;
        queue->in_use = NULL;
        queue->ring_size = 0;
        queue->expiries = (expiry_heap){0};
    }
}

void release_free(release_queue *queue)
{
    for (size_t at = 0; at < queue->ring_size; at++) {
        partial_free(queue->ring[at].pieces);
        free(queue->ring[at].held);
    }
    free(queue->ring);
    free(queue->in_use);
    free(queue->expiries.items);
}

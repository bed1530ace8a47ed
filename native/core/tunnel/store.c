#include "store.h"

#include <stdlib.h>

enum {
    SMALLEST_RING = 16,
    LONGEST_JUMP = 1024, /* no repair bridges more slots, and walking over them costs time */
};

static stored_source *in_ring(const source_store *store, int64_t slot)
{
    return &store->ring[(size_t)slot & (store->ring_size - 1)];
}

static void forget_first(source_store *store)
{
    stored_source *oldest = in_ring(store, store->first++);
    store->steps++;
    store->bytes -= oldest->size;
    store->limits->bytes -= oldest->size;
    free(oldest->bytes);
    *oldest = (stored_source){0};
}

static bool grow(source_store *store, size_t least)
{
    size_t size = store->ring_size ? store->ring_size : SMALLEST_RING;
    while (size < least) {
        size *= 2;
    }
    stored_source *ring = calloc(size, sizeof(stored_source));
    if (ring == NULL) {
        return false;
    }
    for (int64_t slot = store->first; slot < store->end; slot++) {
        ring[(size_t)slot & (size - 1)] = *in_ring(store, slot);
    }
    store->steps += size;
    free(store->ring);
    store->ring = ring;
    store->ring_size = size;
    return true;
}

static bool has_room(const source_store *store, int64_t slot, size_t size)
{
    const store_limits *limits = store->limits;
    int64_t first = slot < store->first ? slot : store->first;
    int64_t end = slot < store->end ? store->end : slot + 1;
    return (uint64_t)(end - first) <= limits->max_slots &&
           limits->bytes + size <= limits->max_bytes;
}

void store_put(source_store *store, int64_t slot, span source, double now)
{
    if (store->first < store->end && slot < store->first - LONGEST_JUMP) {
        return;
    }
    if (store->first < store->end && slot > store->end + LONGEST_JUMP) {
        store_free(store);
    }
    while (store->first < store->end && store->first < slot &&
           !has_room(store, slot, source.size)) {
        forget_first(store);
    }
    if (store->first == store->end) {
        store->first = slot;
        store->end = slot;
    }
    if (!has_room(store, slot, source.size) || store_get(store, slot) != NULL) {
        return;
    }
    int64_t first = slot < store->first ? slot : store->first;
    int64_t end = slot < store->end ? store->end : slot + 1;
    if ((size_t)(end - first) > store->ring_size && !grow(store, (size_t)(end - first))) {
        return;
    }
    uint8_t *bytes = copy_of(source);
    if (bytes == NULL) {
        return;
    }
    store->first = first;
    store->end = end;
    store->bytes += source.size;
    store->limits->bytes += source.size;
    *in_ring(store, slot) =
        (stored_source){.bytes = bytes, .size = (uint16_t)source.size, .stored_at = now};
}

void store_trim(source_store *store, double time)
{
    while (store->first < store->end) {
        const stored_source *oldest = in_ring(store, store->first);
        if (oldest->bytes != NULL && !oldest->is_settled && oldest->stored_at >= time) {
            break;
        }
        forget_first(store);
    }
}

void store_free(source_store *store)
{
    while (store->first < store->end) {
        forget_first(store);
    }
    free(store->ring);
    store->ring = NULL;
    store->ring_size = 0;
}

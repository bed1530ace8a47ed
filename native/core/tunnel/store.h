/* The recent sources of one path, by slot number: what copies and window repair are made from. */
#ifndef FECTUNNEL_STORE_H
#define FECTUNNEL_STORE_H

#include "batch.h"

typedef struct {
    uint8_t *bytes; /* NULL if this slot is not here */
    uint16_t size;
    uint8_t copies;  /* this and the next two are the sender's */
    bool is_settled; /* the peer has it, or no longer wants it */
    double copied_at;
    double stored_at;
} stored_source;

/* One limit for all the stores of one direction of a connection. */
typedef struct {
    size_t max_slots; /* of each store: a power of two */
    size_t max_bytes;
    size_t bytes;
} store_limits;

/* Starts zeroed, but for `limits`. */
typedef struct {
    store_limits *limits;
    stored_source *ring;
    size_t ring_size;
    int64_t first;
    int64_t end;
    size_t bytes;
    uint64_t steps; /* slots walked over, present or not */
} source_store;

/* The oldest make way at the limits. A source that cannot be kept only goes without repair. */
void store_put(source_store *store, int64_t slot, span source, double now);

/* Forgets the leading slots that are settled, absent, or were stored before `time`. */
void store_trim(source_store *store, double time);
void store_free(source_store *store);

static inline stored_source *store_get(const source_store *store, int64_t slot)
{
    if (slot < store->first || slot >= store->end) {
        return NULL;
    }
    stored_source *found = &store->ring[(size_t)slot & (store->ring_size - 1)];
    return found->bytes != NULL ? found : NULL;
}

static inline span source_of(const stored_source *stored)
{
    return (span){stored->bytes, stored->size};
}

#endif

/* Datagrams to sources and back: small ones share a slot, large ones are split evenly. */
#ifndef FECTUNNEL_PACKING_H
#define FECTUNNEL_PACKING_H

#include "batch.h"
#include "layout.h"

typedef struct {
    uint32_t flow;
    uint32_t fragment; /* WHOLE, or an index with LAST_FRAGMENT set on the last */
    const uint8_t *bytes;
    size_t size;
} chunk;

typedef void (*source_sink)(void *context, span source);

/* Fills one source at a time, and hands each to the sink. */
typedef struct {
    source_sink sink;
    void *context;
    uint64_t number; /* of the next datagram */
    uint32_t clock;
    size_t largest_whole; /* a datagram up to this size is never split, whatever the room */
    size_t full_room;
    size_t room;
    chunk open; /* the newest chunk, not yet written: only the last one goes without a length */
    bool has_open;
    uint8_t *end;
    uint8_t source[MAX_PACKET];
} packer;

/* Parity is as wide as the widest slot, so spread the bytes evenly over the fewest slots.
   Returns the room for chunks in each source. */
size_t even_room(size_t capacity, size_t datagrams, size_t bytes);

uint8_t *write_stamp(uint8_t *stamp, uint32_t clock, uint32_t pause, uint64_t number);

/* The fields up to `largest_whole` must be set. */
void packer_start(packer *packing, size_t room, uint32_t pause);
void packer_add(packer *packing, uint32_t flow, const uint8_t *datagram, size_t size);
void packer_flush(packer *packing);

/* Reads the chunk at `at` and returns where the next starts, or NULL if it does not fit. */
const uint8_t *read_chunk(const uint8_t *at, const uint8_t *end, chunk *found);
bool chunks_are_valid(const uint8_t *at, const uint8_t *end);

#endif

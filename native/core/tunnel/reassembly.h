/* Puts a split datagram together again. */
#ifndef FECTUNNEL_REASSEMBLY_H
#define FECTUNNEL_REASSEMBLY_H

#include "packing.h"

typedef struct {
    uint8_t *bytes; /* NULL until it has come */
    size_t size;
} piece;

typedef struct {
    uint32_t flow;
    bool repaired;
    size_t count; /* known once the last fragment has come */
    size_t received;
    size_t end; /* one more than the highest index */
    size_t size;
    size_t cost; /* bytes of memory that it holds on to */
    size_t capacity;
    piece pieces[];
} partial;

/* What those two count as on every processor, so that a limit is met at the same packet on all. */
enum { PIECE_COST = 16, PARTIAL_COST = 56 };
_Static_assert(sizeof(piece) <= PIECE_COST && sizeof(partial) <= PARTIAL_COST, "costs are too low");

typedef enum {
    PIECE_KEPT,
    PIECE_COMPLETES,
    PIECE_DUPLICATE,
    PIECE_INVALID,
    PIECE_NO_MEMORY,
} piece_result;

typedef struct {
    size_t max_fragments;
    size_t max_datagram;
} datagram_limits;

/* `*place` starts as NULL, and may move. */
piece_result partial_add(partial **place, const chunk *fragment, datagram_limits limits);
void partial_join(const partial *complete, uint8_t *datagram);
void partial_free(partial *abandoned);

#endif

/* Window repair: a mix is a weighted sum in GF(256) of recent sources, each behind its length. */
#ifndef FECTUNNEL_MIXING_H
#define FECTUNNEL_MIXING_H

#include "writer.h"

/* The slots last, last - stride, ... of one path. */
typedef struct {
    int64_t last;
    size_t count;
    unsigned stride_bits;
    uint16_t seed;
} mix_window;

static inline int64_t mixed_slot(const mix_window *window, size_t place)
{
    return window->last - (int64_t)(place << window->stride_bits);
}

/* Never 0. Both ends must agree on it for ever. */
uint8_t mix_weight(uint16_t seed, size_t place);

/* sum += weight * (length, source). The sum must be wide enough. */
void add_source(uint8_t *sum, span source, uint8_t weight);

/* Appends REPAIR frames over the unsettled sources stored since `time`, each of at most
   `max_mixed`, while their sizes and `overhead` fit in `credit`. Returns what the next would cost,
   or 0 if there is nothing to mix. */
size_t make_mixes(sending_path *path, double time, size_t max_mixed, size_t overhead,
                  double *credit, batch *frames);

#endif

/* The stream decoder. Every diagonal is a block code of its own, solved as parities arrive. */
#ifndef FECTUNNEL_DECODER_H
#define FECTUNNEL_DECODER_H

#include "equations.h"

/* Receives each repaired source, empty ones too. Returns false if it ran out of memory. */
typedef bool (*repair_sink)(void *context, uint64_t index, const uint8_t *source, size_t size);

/* What is known of one slot, and of the diagonal that starts at it. */
typedef struct {
    int64_t position;
    size_t known_count;
    uint8_t known[32]; /* a bit for each symbol, while only some are known */
    symbol_buffer symbols;
    equation *diagonal;
} window_entry;

typedef struct {
    window_entry *window;
    int64_t newest;
    int64_t last_missed;
} decoder_lane;

typedef struct {
    stream_code code;
    size_t max_source;
    size_t max_width;
    size_t window_size;
    window_entry *windows;
    uint64_t effort; /* the work spent on gaps, in steps of a few nanoseconds */
    bool skips_parity; /* sources are still kept, so that no false gap is left */
    decoder_lane lanes[MAX_LANES];
} stream_decoder;

/* Takes over `code`, also on failure. The decoder must be zeroed. */
coding_status decoder_init(stream_decoder *decoder, const stream_code *code, size_t max_source);
void decoder_release(stream_decoder *decoder);

/* Takes the coded slot numbered `index`, in any order, and reports the slots that it repairs. */
coding_status decoder_decode(stream_decoder *decoder, uint64_t index, const uint8_t *coded,
                             size_t coded_size, repair_sink sink, void *context);

#endif

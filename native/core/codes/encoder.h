/* The stream encoder: one source in, one coded slot out, lanes taken in turn. */
#ifndef FECTUNNEL_ENCODER_H
#define FECTUNNEL_ENCODER_H

#include "code.h"

typedef struct {
    symbol_buffer *history; /* a ring that holds the last T slots */
    size_t position;
    size_t age;  /* how many earlier slots the next parity covers */
    size_t owed; /* slots until the last source has had all its parity */
} encoder_lane;

typedef struct {
    stream_code code;
    bool lag_is_used[MAX_DELAY + 1];
    size_t ring_mask;
    symbol_buffer *rings;
    encoder_lane lanes[MAX_LANES];
    size_t next_lane;
} stream_encoder;

/* Takes over `code`, also on failure. The encoder must be zeroed. */
coding_status encoder_init(stream_encoder *encoder, const stream_code *code);
void encoder_release(stream_encoder *encoder);

/* The width of each parity of the next slot. It does not depend on that slot's source. */
size_t encoder_next_width(const stream_encoder *encoder);

/* The widest parity that the sources so far can still cause. */
size_t encoder_widest(const stream_encoder *encoder);

/* Writes CODED_HEADER_SIZE + source_size + B * width bytes; `width` is encoder_next_width(). */
coding_status encoder_encode(stream_encoder *encoder, const uint8_t *source, size_t source_size,
                             size_t width, uint8_t *coded);

#endif

#include "encoder.h"

#include <stdlib.h>
#include <string.h>

coding_status encoder_init(stream_encoder *encoder, const stream_code *code)
{
    encoder->code = *code;
    size_t ring_size = power_of_two_from(code->T + 1);
    encoder->ring_mask = ring_size - 1;
    encoder->rings = calloc(ring_size * code->lanes, sizeof(symbol_buffer));
    if (encoder->rings == NULL) {
        return CODING_NO_MEMORY;
    }
    for (size_t lane = 0; lane < code->lanes; lane++) {
        encoder->lanes[lane].history = encoder->rings + lane * ring_size;
    }
    for (size_t term = 0; term < code->first_term[code->B]; term++) {
        encoder->lag_is_used[code->terms[term].lag] = true;
    }
    return CODING_OK;
}

void encoder_release(stream_encoder *encoder)
{
    if (encoder->rings != NULL) {
        for (size_t at = 0; at < (encoder->ring_mask + 1) * encoder->code.lanes; at++) {
            free(encoder->rings[at].bytes);
        }
    }
    free(encoder->rings);
    encoder->rings = NULL;
    code_release(&encoder->code);
}

static symbol_buffer *earlier(const stream_encoder *encoder, const encoder_lane *lane, size_t lag)
{
    return &lane->history[(lane->position - lag) & encoder->ring_mask];
}

static size_t widest_in_lane(const stream_encoder *encoder, const encoder_lane *lane,
                             bool every_lag)
{
    size_t widest = 0;
    for (size_t lag = 1; lag <= lane->age; lag++) {
        size_t width = earlier(encoder, lane, lag)->width;
        if (width > widest && (every_lag || encoder->lag_is_used[lag])) {
            widest = width;
        }
    }
    return widest;
}

size_t encoder_next_width(const stream_encoder *encoder)
{
    return widest_in_lane(encoder, &encoder->lanes[encoder->next_lane], false);
}

size_t encoder_widest(const stream_encoder *encoder)
{
    size_t widest = 0;
    for (size_t lane = 0; lane < encoder->code.lanes; lane++) {
        size_t width = widest_in_lane(encoder, &encoder->lanes[lane], true);
        widest = width > widest ? width : widest;
    }
    return widest;
}

static void write_parities(const stream_encoder *encoder, const encoder_lane *lane, size_t width,
                           uint8_t *parities)
{
    const stream_code *code = &encoder->code;
    memset(parities, 0, code->B * width);
    for (size_t parity = 0; parity < code->B; parity++) {
        for (size_t at = code->first_term[parity]; at < code->first_term[parity + 1]; at++) {
            code_term term = code->terms[at];
            if (term.lag <= lane->age) {
                add_symbol(parities + parity * width, width, earlier(encoder, lane, term.lag),
                           term.symbol, term.weight);
            }
        }
    }
}

/* Once nothing is owed the age starts again, so that losses before a silence cost nothing
   after it. */
static void advance(encoder_lane *lane, size_t T, bool had_source)
{
    if (had_source) {
        lane->owed = T;
    } else if (lane->owed > 0) {
        lane->owed--;
    }
    lane->age = lane->owed > 0 ? smaller(lane->age + 1, T) : 0;
    lane->position++;
}

coding_status encoder_encode(stream_encoder *encoder, const uint8_t *source, size_t source_size,
                             size_t width, uint8_t *coded)
{
    const stream_code *code = &encoder->code;
    encoder_lane *lane = &encoder->lanes[encoder->next_lane];
    if (source_size > MAX_SOURCE) {
        return CODING_MALFORMED;
    }
    if (!symbols_store(earlier(encoder, lane, 0), code, source, source_size)) {
        return CODING_NO_MEMORY;
    }
    coded[0] = (uint8_t)lane->age;
    write_length(coded + 1, source_size);
    if (source_size > 0) {
        memcpy(coded + CODED_HEADER_SIZE, source, source_size);
    }
    write_parities(encoder, lane, width, coded + CODED_HEADER_SIZE + source_size);
    advance(lane, code->T, source_size > 0);
    encoder->next_lane = encoder->next_lane + 1 == code->lanes ? 0 : encoder->next_lane + 1;
    return CODING_OK;
}

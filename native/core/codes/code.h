/* A (T,B,N) code laid along diagonals, and the shape of the slots that it codes.

   A slot's message is its source behind a two-byte length, or nothing if the source is empty.
   It is cut into k symbols of equal width. A coded slot is: age, length, source, B parities. */
#ifndef FECTUNNEL_CODE_H
#define FECTUNNEL_CODE_H

#include "gf256.h"

#define MAX_DELAY 255
#define MAX_LANES 32
#define MAX_SOURCE 65535
#define LENGTH_SIZE 2
#define CODED_HEADER_SIZE (1 + LENGTH_SIZE)

typedef enum { CODING_OK, CODING_NO_MEMORY, CODING_MALFORMED } coding_status;

/* One input of a parity: a symbol of the slot that left `lag` slots earlier in the lane. */
typedef struct {
    uint8_t lag;
    uint8_t symbol;
    uint8_t weight;
} code_term;

typedef struct {
    size_t T;
    size_t B;
    size_t k;
    size_t lanes;
    uint8_t *matrix; /* k rows of B */
    code_term *terms;
    size_t first_term[MAX_DELAY + 1]; /* parity j has terms first_term[j] to first_term[j + 1] */
} stream_code;

/* Symbols of one slot, each `width` bytes, in a buffer that is kept for the next slot. */
typedef struct {
    uint8_t *bytes;
    size_t capacity;
    size_t width;
} symbol_buffer;

coding_status code_init(stream_code *code, const uint8_t *matrix, size_t matrix_size, size_t T,
                        size_t B, size_t N, size_t lanes);
void code_release(stream_code *code);

size_t symbol_width(const stream_code *code, size_t source_size);
bool symbols_reserve(symbol_buffer *symbols, const stream_code *code, size_t width);
bool symbols_store(symbol_buffer *symbols, const stream_code *code, const uint8_t *source,
                   size_t source_size);

static inline size_t smaller(size_t left, size_t right)
{
    return left < right ? left : right;
}

static inline size_t read_length(const uint8_t *bytes)
{
    return (size_t)bytes[0] << 8 | bytes[1];
}

static inline void write_length(uint8_t *bytes, size_t length)
{
    bytes[0] = (uint8_t)(length >> 8);
    bytes[1] = (uint8_t)length;
}

static inline size_t power_of_two_from(size_t least)
{
    size_t power = 1;
    while (power < least) {
        power *= 2;
    }
    return power;
}

/* target ^= weight * symbol, cut to the target's width. */
static inline void add_symbol(uint8_t *target, size_t target_width, const symbol_buffer *symbols,
                              size_t symbol, uint8_t weight)
{
    size_t width = smaller(symbols->width, target_width);
    if (width > 0) {
        gf_add_scaled(target, symbols->bytes + symbol * symbols->width, weight, width);
    }
}

#endif

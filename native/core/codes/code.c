#include "code.h"

#include <stdlib.h>
#include <string.h>

coding_status code_init(stream_code *code, const uint8_t *matrix, size_t matrix_size, size_t T,
                        size_t B, size_t N, size_t lanes)
{
    code->matrix = NULL;
    code->terms = NULL;
    bool in_range = T <= MAX_DELAY && T >= B && B >= N && N >= 1;
    if (!in_range || lanes < 1 || lanes > MAX_LANES || matrix_size != (T - N + 1) * B) {
        return CODING_MALFORMED;
    }
    code->T = T;
    code->B = B;
    code->k = T - N + 1;
    code->lanes = lanes;
    code->matrix = malloc(matrix_size);
    code->terms = malloc(matrix_size * sizeof(code_term));
    if (code->matrix == NULL || code->terms == NULL) {
        code_release(code);
        return CODING_NO_MEMORY;
    }
    memcpy(code->matrix, matrix, matrix_size);
    size_t count = 0;
    for (size_t parity = 0; parity < B; parity++) {
        code->first_term[parity] = count;
        for (size_t symbol = 0; symbol < code->k; symbol++) {
            uint8_t weight = matrix[symbol * B + parity];
            size_t lag = code->k + parity - symbol;
            if (weight == 0) {
                continue;
            }
            if (lag > T) {
                code_release(code);
                return CODING_MALFORMED;
            }
            code->terms[count++] = (code_term){(uint8_t)lag, (uint8_t)symbol, weight};
        }
    }
    code->first_term[B] = count;
    return CODING_OK;
}

void code_release(stream_code *code)
{
    free(code->matrix);
    free(code->terms);
    code->matrix = NULL;
    code->terms = NULL;
}

/* The first symbol always holds the whole length, so a repaired slot reveals its own width. */
size_t symbol_width(const stream_code *code, size_t source_size)
{
    if (source_size == 0) {
        return 0;
    }
    size_t width = (LENGTH_SIZE + source_size + code->k - 1) / code->k;
    return width < LENGTH_SIZE ? LENGTH_SIZE : width;
}

bool symbols_reserve(symbol_buffer *symbols, const stream_code *code, size_t width)
{
    size_t size = width * code->k;
    if (size > symbols->capacity) {
        uint8_t *larger = malloc(size);
        if (larger == NULL) {
            return false;
        }
        free(symbols->bytes);
        symbols->bytes = larger;
        symbols->capacity = size;
    }
    symbols->width = width;
    return true;
}

bool symbols_store(symbol_buffer *symbols, const stream_code *code, const uint8_t *source,
                   size_t source_size)
{
    size_t width = symbol_width(code, source_size);
    if (!symbols_reserve(symbols, code, width)) {
        return false;
    }
    if (source_size > 0) {
        size_t used = LENGTH_SIZE + source_size;
        write_length(symbols->bytes, source_size);
        memcpy(symbols->bytes + LENGTH_SIZE, source, source_size);
        memset(symbols->bytes + used, 0, width * code->k - used);
    }
    return true;
}

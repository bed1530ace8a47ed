/* A fuzzer's input, read as a list of choices. When it runs out, every choice is 0. */
#ifndef FECTUNNEL_FUZZ_INPUT_H
#define FECTUNNEL_FUZZ_INPUT_H

#undef NDEBUG
#include <assert.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    const uint8_t *bytes;
    size_t left;
} input;

static inline size_t take(input *from)
{
    if (from->left == 0) {
        return 0;
    }
    from->left--;
    return *from->bytes++;
}

#define PICK(from, choices) ((choices)[take(from) % (sizeof(choices) / sizeof *(choices))])

enum { NOISE_SIZE = 1 << 16 };

/* NOISE_SIZE bytes that look random, and are the same for the same seed. */
const uint8_t *noise(size_t seed);

#endif

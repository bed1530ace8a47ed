#include "input.h"

#include "layout.h"

enum { STEP = 251 };

const uint8_t *noise(size_t seed)
{
    static uint8_t bytes[2 * NOISE_SIZE];
    static uint32_t state;
    if (state == 0) {
        for (size_t at = 0; at < sizeof bytes; at++) {
            state = state * 1664525 + 1013904223;
            bytes[at] = (uint8_t)(state >> 24);
        }
        for (size_t at = 0; at < NOISE_SIZE; at += 2 * STEP) { /* some look like WireGuard's */
            write_big_endian(bytes + at, 4 << 24, 4);
        }
    }
    return bytes + seed * STEP % NOISE_SIZE;
}

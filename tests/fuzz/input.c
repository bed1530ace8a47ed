#include "input.h"

const uint8_t *noise(size_t seed)
{
    static uint8_t bytes[2 * NOISE_SIZE];
    static uint32_t state;
    if (state == 0) {
        for (size_t at = 0; at < sizeof bytes; at++) {
            state = state * 1664525 + 1013904223;
            bytes[at] = (uint8_t)(state >> 24);
        }
    }
    return bytes + seed * 251 % NOISE_SIZE;
}

#include "kernels.h"

#ifdef GF_HAVE_NEON
#include <arm_neon.h>

static inline uint8x16_t sum16(const uint8_t *target, const uint8_t *source, uint8x16_t low,
                               uint8x16_t high)
{
    uint8x16_t bytes = vld1q_u8(source);
    uint8x16_t lows = vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(0x0f)));
    uint8x16_t highs = vqtbl1q_u8(high, vshrq_n_u8(bytes, 4));
    return veorq_u8(vld1q_u8(target), veorq_u8(lows, highs));
}

/* The last vector is computed first and stored last, so it may overlap the one before it. */
void gf_add_scaled_neon(uint8_t *target, const uint8_t *source, uint8_t weight, size_t length)
{
    if (length < 16) {
        gf_add_scaled_portable(target, source, weight, length);
        return;
    }
    uint8x16_t low = vld1q_u8(gf_nibble_products[weight]);
    uint8x16_t high = vld1q_u8(gf_nibble_products[weight] + 16);
    size_t last = length - 16;
    uint8x16_t tail = sum16(target + last, source + last, low, high);
    for (size_t at = 0; at < last; at += 16) {
        vst1q_u8(target + at, sum16(target + at, source + at, low, high));
    }
    vst1q_u8(target + last, tail);
}
#endif

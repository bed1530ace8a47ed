/* What the kernels share with the code that picks among them. */
#ifndef FECTUNNEL_KERNELS_H
#define FECTUNNEL_KERNELS_H

#include "gf256.h"

/* A weight's products with each low nibble, then each high nibble: two shuffles multiply. */
extern uint8_t gf_nibble_products[256][32];

void gf_add_scaled_portable(uint8_t *target, const uint8_t *source, uint8_t weight, size_t length);

#if defined(__x86_64__) && defined(__GNUC__)
#define GF_HAVE_AVX2 1
void gf_add_scaled_avx2(uint8_t *target, const uint8_t *source, uint8_t weight, size_t length);
#endif

#if defined(__aarch64__)
#define GF_HAVE_NEON 1
void gf_add_scaled_neon(uint8_t *target, const uint8_t *source, uint8_t weight, size_t length);
#endif

#endif

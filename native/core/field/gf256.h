/* GF(256) with the polynomial 0x11d, and the vector kernels that work in it. */
#ifndef FECTUNNEL_GF256_H
#define FECTUNNEL_GF256_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* target[i] ^= weight * source[i], at any length and alignment. The two must not overlap. */
typedef void (*gf_kernel_function)(uint8_t *target, const uint8_t *source, uint8_t weight,
                                   size_t length);

typedef struct {
    const char *name;
    gf_kernel_function add_scaled;
} gf_kernel;

extern uint8_t gf_product[256][256];
extern uint8_t gf_inverse[256];
extern gf_kernel_function gf_add_scaled;

/* Fills the tables and picks the fastest kernel. Call it before anything else here. */
void gf_init(void);

/* The kernels that this CPU runs, fastest first, ending with a NULL name. */
const gf_kernel *gf_kernels(void);

void gf_scale(uint8_t *bytes, uint8_t weight, size_t length);

#endif

#include "kernels.h"

#define POLYNOMIAL 0x11d

uint8_t gf_product[256][256];
uint8_t gf_inverse[256];
uint8_t gf_nibble_products[256][32];
gf_kernel_function gf_add_scaled;

static gf_kernel kernels[3];

static uint8_t multiply(unsigned left, unsigned right)
{
    unsigned product = 0;
    for (; right != 0; right >>= 1) {
        if (right & 1) {
            product ^= left;
        }
        left <<= 1;
        if (left & 0x100) {
            left ^= POLYNOMIAL;
        }
    }
    return (uint8_t)product;
}

static void fill_tables(void)
{
    for (unsigned left = 0; left < 256; left++) {
        for (unsigned right = 0; right < 256; right++) {
            gf_product[left][right] = multiply(left, right);
            if (gf_product[left][right] == 1) {
                gf_inverse[left] = (uint8_t)right;
            }
        }
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            gf_nibble_products[left][nibble] = gf_product[left][nibble];
            gf_nibble_products[left][16 + nibble] = gf_product[left][nibble << 4];
        }
    }
}

void gf_init(void)
{
    if (gf_add_scaled != NULL) {
        return;
    }
    fill_tables();
    size_t count = 0;
#ifdef GF_HAVE_AVX2
    if (__builtin_cpu_supports("avx2")) {
        kernels[count++] = (gf_kernel){"avx2", gf_add_scaled_avx2};
    }
#endif
#ifdef GF_HAVE_NEON
    kernels[count++] = (gf_kernel){"neon", gf_add_scaled_neon};
#endif
    kernels[count] = (gf_kernel){"portable", gf_add_scaled_portable};
    gf_add_scaled = kernels[0].add_scaled;
}

const gf_kernel *gf_kernels(void)
{
    return kernels;
}

void gf_add_scaled_portable(uint8_t *target, const uint8_t *source, uint8_t weight, size_t length)
{
    const uint8_t *products = gf_product[weight];
    for (size_t at = 0; at < length; at++) {
        target[at] ^= products[source[at]];
    }
}

void gf_scale(uint8_t *bytes, uint8_t weight, size_t length)
{
    const uint8_t *products = gf_product[weight];
    for (size_t at = 0; at < length; at++) {
        bytes[at] = products[bytes[at]];
    }
}

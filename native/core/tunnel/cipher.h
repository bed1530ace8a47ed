/* What the core asks of a cipher. It holds no cryptography of its own. */
#ifndef FECTUNNEL_CIPHER_H
#define FECTUNNEL_CIPHER_H

#include "layout.h"

typedef struct cipher cipher;
struct cipher {
    /* Encrypts `size` bytes where they are, and writes the tag after them. */
    bool (*seal)(cipher *self, const uint8_t *nonce, uint8_t *text, size_t size);
    /* `size` counts the tag. Returns false for a forgery. */
    bool (*open)(cipher *self, const uint8_t *nonce, const uint8_t *sealed, size_t size,
                 uint8_t *plain);
};

/* Each path counts its slots and its control packets apart, so all three go into the nonce. */
static inline void make_nonce(uint8_t *nonce, size_t path, uint32_t kind, uint64_t number)
{
    uint64_t control_bit = kind == KIND_CONTROL ? UINT64_C(1) << 63 : 0;
    write_big_endian(write_big_endian(nonce, path, 4), number | control_bit, 8);
}

#endif

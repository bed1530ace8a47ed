/* Ciphers from the system's OpenSSL, found at run time so that a build needs no headers. */
#ifndef FECTUNNEL_LIBCRYPTO_H
#define FECTUNNEL_LIBCRYPTO_H

#include "cipher.h"

enum { KEY_SIZE = 32 };

/* A key serves one direction only. Returns NULL if the system has no cipher of that name. */
cipher *libcrypto_new(const char *name, const uint8_t *key, bool seals);
void libcrypto_free(cipher *key);

#endif

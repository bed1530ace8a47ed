#include "libcrypto.h"

#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

/* From openssl/evp.h. These numbers and signatures are the same in versions 1.1 to 4. */
enum { GET_TAG = 0x10, SET_TAG = 0x11, SAME_DIRECTION = -1 };

static struct {
    void (*ERR_clear_error)(void);
    const void *(*EVP_get_cipherbyname)(const char *name);
    void *(*EVP_CIPHER_CTX_new)(void);
    void (*EVP_CIPHER_CTX_free)(void *context);
    int (*EVP_CIPHER_CTX_ctrl)(void *context, int command, int size, void *bytes);
    int (*EVP_CipherInit_ex)(void *context, const void *algorithm, void *engine, const uint8_t *key,
                             const uint8_t *nonce, int encrypts);
    int (*EVP_CipherUpdate)(void *context, uint8_t *out, int *written, const uint8_t *in, int size);
    int (*EVP_CipherFinal_ex)(void *context, uint8_t *out, int *written);
} openssl;

typedef struct {
    cipher calls;
    void *context;
} openssl_key;

/* Only versioned names: on macOS, loading the plain one ends the process. */
static const char *const LIBRARIES[] = {
    "libcrypto.so.4", "libcrypto.so.3", "libcrypto.so.1.1", "libcrypto.4.dylib", "libcrypto.3.dylib",
};

static bool find(void *library, const char *name, void *function)
{
    void *found = dlsym(library, name);
    memcpy(function, &found, sizeof found);
    return found != NULL;
}

static bool load(void)
{
#define FIND(name) find(library, #name, &openssl.name)
    for (size_t at = 0; at < sizeof LIBRARIES / sizeof *LIBRARIES; at++) {
        void *library = dlopen(LIBRARIES[at], RTLD_NOW | RTLD_LOCAL);
        if (library != NULL && FIND(ERR_clear_error) && FIND(EVP_get_cipherbyname) &&
            FIND(EVP_CIPHER_CTX_new) && FIND(EVP_CIPHER_CTX_free) && FIND(EVP_CIPHER_CTX_ctrl) &&
            FIND(EVP_CipherInit_ex) && FIND(EVP_CipherUpdate) && FIND(EVP_CipherFinal_ex)) {
            return true;
        }
    }
    return false;
}

/* The thread's queue of errors is shared with the host program, whose next TLS call would take an
   error of ours for its own. */
static bool checked(bool succeeded)
{
    if (!succeeded) {
        openssl.ERR_clear_error();
    }
    return succeeded;
}

static bool transform(void *context, const uint8_t *nonce, const uint8_t *in, size_t size,
                      uint8_t *out)
{
    int written = 0;
    return openssl.EVP_CipherInit_ex(context, NULL, NULL, NULL, nonce, SAME_DIRECTION) == 1 &&
           openssl.EVP_CipherUpdate(context, out, &written, in, (int)size) == 1 &&
           (size_t)written == size;
}

static bool seal(cipher *self, const uint8_t *nonce, uint8_t *text, size_t size)
{
    void *context = ((openssl_key *)self)->context;
    int written;
    return checked(transform(context, nonce, text, size, text) &&
                   openssl.EVP_CipherFinal_ex(context, text + size, &written) == 1 &&
                   openssl.EVP_CIPHER_CTX_ctrl(context, GET_TAG, TAG_SIZE, text + size) == 1);
}

static bool open_sealed(cipher *self, const uint8_t *nonce, const uint8_t *sealed, size_t size,
                        uint8_t *plain)
{
    void *context = ((openssl_key *)self)->context;
    size_t text_size = size - TAG_SIZE;
    uint8_t tag[TAG_SIZE];
    int written;
    memcpy(tag, sealed + text_size, TAG_SIZE);
    return checked(transform(context, nonce, sealed, text_size, plain) &&
                   openssl.EVP_CIPHER_CTX_ctrl(context, SET_TAG, TAG_SIZE, tag) == 1 &&
                   openssl.EVP_CipherFinal_ex(context, plain + text_size, &written) == 1);
}

cipher *libcrypto_new(const char *name, const uint8_t *key, bool seals)
{
    static enum { UNTRIED, LOADED, MISSING } state = UNTRIED;
    if (state == UNTRIED) {
        state = load() ? LOADED : MISSING;
    }
    openssl_key *made = state == LOADED ? malloc(sizeof(openssl_key)) : NULL;
    if (made == NULL) {
        return NULL;
    }
    *made = (openssl_key){{seal, open_sealed}, openssl.EVP_CIPHER_CTX_new()};
    const void *algorithm = openssl.EVP_get_cipherbyname(name);
    if (!checked(made->context != NULL && algorithm != NULL &&
                 openssl.EVP_CipherInit_ex(made->context, algorithm, NULL, key, NULL, seals) == 1)) {
        libcrypto_free(&made->calls);
        return NULL;
    }
    return &made->calls;
}

void libcrypto_free(cipher *key)
{
    openssl.EVP_CIPHER_CTX_free(((openssl_key *)key)->context);
    free(key);
}

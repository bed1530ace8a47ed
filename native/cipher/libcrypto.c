/* Calls the cipher in the provider that OpenSSL picks for it: see provider-cipher(7). EVP would
   make the same calls, but also look up lengths by name, for a seventh of a busy tunnel's CPU. */
#include "libcrypto.h"

#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

/* From openssl/core.h and core_dispatch.h, whose ABI all providers rely on. */
enum { OPERATION_CIPHER = 2, OCTET_STRING = 5 };
enum {
    NEW_CONTEXT = 1,
    ENCRYPT_INIT = 2,
    DECRYPT_INIT = 3,
    UPDATE = 4,
    FINAL = 5,
    FREE_CONTEXT = 7,
    GET_PARAMETERS = 10,
    SET_PARAMETERS = 11,
};

typedef struct {
    const char *key;
    unsigned int type;
    void *bytes;
    size_t size;
    size_t returned_size;
} parameter;

typedef struct {
    int id;
    void (*function)(void);
} dispatch;

typedef struct {
    const char *names; /* with colons between */
    const char *properties;
    const dispatch *functions;
    const char *description;
} algorithm;

static struct {
    void (*ERR_clear_error)(void);
    void *(*EVP_CIPHER_fetch)(void *library, const char *name, const char *properties);
    void (*EVP_CIPHER_free)(void *fetched);
    const void *(*EVP_CIPHER_get0_provider)(const void *fetched);
    void *(*OSSL_PROVIDER_get0_provider_ctx)(const void *provider);
    const algorithm *(*OSSL_PROVIDER_query_operation)(const void *provider, int id, int *no_cache);
    void (*OSSL_PROVIDER_unquery_operation)(const void *provider, int id, const algorithm *all);
} openssl;

typedef struct {
    cipher calls;
    void *context;
    int (*init)(void *context, const uint8_t *key, size_t key_size, const uint8_t *nonce,
                size_t nonce_size, const parameter *parameters);
    int (*update)(void *context, uint8_t *out, size_t *written, size_t room, const uint8_t *in,
                  size_t size);
    int (*final)(void *context, uint8_t *out, size_t *written, size_t room);
    int (*get_parameters)(void *context, parameter *parameters);
    int (*set_parameters)(void *context, const parameter *parameters);
    void *(*new_context)(void *provider_context);
    void (*free_context)(void *context);
    void *fetched; /* keeps the provider loaded */
} openssl_key;

/* Only versioned names: on macOS, loading the plain one ends the process. */
static const char *const LIBRARIES[] = {
    "libcrypto.so.4", "libcrypto.so.3", "libcrypto.4.dylib", "libcrypto.3.dylib",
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
        if (library != NULL && FIND(ERR_clear_error) && FIND(EVP_CIPHER_fetch) &&
            FIND(EVP_CIPHER_free) && FIND(EVP_CIPHER_get0_provider) &&
            FIND(OSSL_PROVIDER_get0_provider_ctx) && FIND(OSSL_PROVIDER_query_operation) &&
            FIND(OSSL_PROVIDER_unquery_operation)) {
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

static bool transform(const openssl_key *key, const uint8_t *nonce, const uint8_t *in, size_t size,
                      uint8_t *out)
{
    size_t written = 0;
    return key->init(key->context, NULL, 0, nonce, NONCE_SIZE, NULL) == 1 &&
           key->update(key->context, out, &written, size, in, size) == 1 && written == size;
}

static bool seal(cipher *self, const uint8_t *nonce, uint8_t *text, size_t size)
{
    const openssl_key *key = (openssl_key *)self;
    parameter tag[] = {{"tag", OCTET_STRING, text + size, TAG_SIZE, 0}, {0}};
    size_t written;
    return checked(transform(key, nonce, text, size, text) &&
                   key->final(key->context, text + size, &written, 0) == 1 &&
                   key->get_parameters(key->context, tag) == 1);
}

static bool open_sealed(cipher *self, const uint8_t *nonce, const uint8_t *sealed, size_t size,
                        uint8_t *plain)
{
    const openssl_key *key = (openssl_key *)self;
    size_t text_size = size - TAG_SIZE;
    parameter tag[] = {{"tag", OCTET_STRING, (void *)(sealed + text_size), TAG_SIZE, 0}, {0}};
    size_t written;
    return checked(transform(key, nonce, sealed, text_size, plain) &&
                   key->set_parameters(key->context, tag) == 1 &&
                   key->final(key->context, plain + text_size, &written, 0) == 1);
}

static bool find_function(const dispatch *functions, int id, void *function)
{
    while (functions->id != 0 && functions->id != id) {
        functions++;
    }
    memcpy(function, &functions->function, sizeof functions->function);
    return functions->id == id;
}

static bool find_functions(openssl_key *key, const dispatch *functions, bool seals)
{
    return find_function(functions, NEW_CONTEXT, &key->new_context) &&
           find_function(functions, FREE_CONTEXT, &key->free_context) &&
           find_function(functions, seals ? ENCRYPT_INIT : DECRYPT_INIT, &key->init) &&
           find_function(functions, UPDATE, &key->update) &&
           find_function(functions, FINAL, &key->final) &&
           find_function(functions, GET_PARAMETERS, &key->get_parameters) &&
           find_function(functions, SET_PARAMETERS, &key->set_parameters);
}

static bool is_first_name(const char *names, const char *name)
{
    size_t size = strcspn(names, ":");
    return size == strlen(name) && memcmp(names, name, size) == 0;
}

static void *new_context(openssl_key *key, const char *name, bool seals)
{
    const void *provider = openssl.EVP_CIPHER_get0_provider(key->fetched);
    int no_cache;
    const algorithm *all =
        openssl.OSSL_PROVIDER_query_operation(provider, OPERATION_CIPHER, &no_cache);
    bool is_found = false;
    for (const algorithm *each = all; each != NULL && each->names != NULL && !is_found; each++) {
        is_found = is_first_name(each->names, name) && find_functions(key, each->functions, seals);
    }
    openssl.OSSL_PROVIDER_unquery_operation(provider, OPERATION_CIPHER, all);
    return is_found ? key->new_context(openssl.OSSL_PROVIDER_get0_provider_ctx(provider)) : NULL;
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
    *made = (openssl_key){.calls = {seal, open_sealed}};
    made->fetched = openssl.EVP_CIPHER_fetch(NULL, name, NULL);
    made->context = made->fetched != NULL ? new_context(made, name, seals) : NULL;
    if (!checked(made->context && made->init(made->context, key, KEY_SIZE, NULL, 0, NULL) == 1)) {
        libcrypto_free(&made->calls);
        return NULL;
    }
    return &made->calls;
}

void libcrypto_free(cipher *self)
{
    openssl_key *key = (openssl_key *)self;
    if (key->context != NULL) {
        key->free_context(key->context);
    }
    openssl.EVP_CIPHER_free(key->fetched);
    free(key);
}

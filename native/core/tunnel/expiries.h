/* A heap of the times at which gaps stop being waited for. */
#ifndef FECTUNNEL_EXPIRIES_H
#define FECTUNNEL_EXPIRIES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    double time;
    int64_t end; /* of the gap: every datagram below it is given up */
} expiry;

typedef struct {
    expiry *items; /* the earliest first */
    size_t count;
    size_t capacity;
} expiry_heap;

bool expiries_push(expiry_heap *heap, expiry added);
void expiries_pop(expiry_heap *heap);

#endif

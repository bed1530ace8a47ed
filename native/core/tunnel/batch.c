#include "batch.h"

#include <stdlib.h>

bool batch_reserve(batch *growing, size_t size)
{
    if (size <= growing->capacity - growing->size) {
        return true;
    }
    size_t capacity = 2 * growing->size + size;
    uint8_t *larger = realloc(growing->bytes, capacity);
    if (larger == NULL) {
        growing->failed = true;
        return false;
    }
    growing->bytes = larger;
    growing->capacity = capacity;
    return true;
}

uint8_t *batch_add(batch *growing, uint32_t tag, size_t size)
{
    record_header header = {(uint32_t)size, tag};
    if (!batch_reserve(growing, sizeof header + size)) {
        return NULL;
    }
    uint8_t *at = growing->bytes + growing->size;
    memcpy(at, &header, sizeof header);
    growing->size += sizeof header + size;
    growing->count++;
    return at + sizeof header;
}

void batch_append(batch *growing, uint32_t tag, span added)
{
    uint8_t *place = batch_add(growing, tag, added.size);
    if (place != NULL && added.size > 0) {
        memcpy(place, added.bytes, added.size);
    }
}

void batch_keep_last(batch *shrinking, size_t size)
{
    span forgotten = {shrinking->bytes, shrinking->size - size};
    if (forgotten.size > 0) {
        for (span record; next_record(&forgotten, &record, NULL);) {
            shrinking->count--;
        }
        memmove(shrinking->bytes, forgotten.bytes, size);
        shrinking->size = size;
    }
}

uint8_t *copy_of(span original)
{
    uint8_t *copy = malloc(original.size > 0 ? original.size : 1);
    if (copy != NULL && original.size > 0) {
        memcpy(copy, original.bytes, original.size);
    }
    return copy;
}

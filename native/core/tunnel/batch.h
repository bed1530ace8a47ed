/* Packets or datagrams, one after another in a single buffer, each with a tag. */
#ifndef FECTUNNEL_BATCH_H
#define FECTUNNEL_BATCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef struct {
    const uint8_t *bytes;
    size_t size;
} span;

typedef struct {
    uint32_t size;
    uint32_t tag; /* a flow, or an index of an address */
} record_header;

/* Starts zeroed. Whoever made it frees `bytes`. */
typedef struct {
    uint8_t *bytes;
    size_t size;
    size_t capacity;
    size_t count;
    bool failed; /* memory ran out, and something is missing */
} batch;

/* Makes room for so many more bytes of records. */
bool batch_reserve(batch *growing, size_t size);

/* Adds a record and returns its bytes, to be filled before the next call; or NULL. */
uint8_t *batch_add(batch *growing, uint32_t tag, size_t size);
void batch_append(batch *growing, uint32_t tag, span added);

/* Forgets all but the records in the last `size` bytes. */
void batch_keep_last(batch *shrinking, size_t size);

static inline span batch_records(const batch *whole)
{
    return (span){whole->bytes, whole->size};
}

/* Removes the first of some records. Returns false if there is none. */
static inline bool next_record(span *records, span *found, uint32_t *tag)
{
    record_header header;
    if (records->size == 0) {
        return false;
    }
    memcpy(&header, records->bytes, sizeof header);
    *found = (span){records->bytes + sizeof header, header.size};
    if (tag != NULL) {
        *tag = header.tag;
    }
    records->bytes += sizeof header + header.size;
    records->size -= sizeof header + header.size;
    return true;
}

/* Removes the first `size` bytes of `rest` and returns them; NULL if there are too few. */
static inline const uint8_t *consume(span *rest, size_t size)
{
    if (size > rest->size) {
        return NULL;
    }
    rest->size -= size;
    rest->bytes += size;
    return rest->bytes - size;
}

/* Returns a copy to free, or NULL. */
uint8_t *copy_of(span original);

#endif

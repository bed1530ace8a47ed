#include "output.h"

/* The digest is FNV-1a. */
#define FNV_OFFSET_BASIS UINT64_C(0xcbf29ce484222325)
#define FNV_PRIME UINT64_C(0x100000001b3)

static bool is_started;
static uint64_t state = FNV_OFFSET_BASIS;

void start_digest(void)
{
    is_started = true;
}

void note_number(uint64_t number)
{
    for (unsigned shift = 0; is_started && shift < 64; shift += 8) {
        state = (state ^ (uint8_t)(number >> shift)) * FNV_PRIME;
    }
}

void note_bytes(span bytes)
{
    note_number(bytes.size);
    for (size_t at = 0; is_started && at < bytes.size; at++) {
        state = (state ^ bytes.bytes[at]) * FNV_PRIME;
    }
}

/* A record's header is in the processor's own byte order, so it is noted by value. */
void note_records(const batch *records)
{
    span rest = batch_records(records);
    span record;
    for (uint32_t tag; is_started && next_record(&rest, &record, &tag);) {
        note_number(tag);
        note_bytes(record);
    }
}

uint64_t digest(void)
{
    return state;
}

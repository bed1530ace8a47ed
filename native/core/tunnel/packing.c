#include "packing.h"

#include <string.h>

enum {
    LARGEST_CHUNK_HEADER = CHUNK_HEADER_SIZE + 2 * FIELD_SIZE,
    SHORTEST_FRAGMENT = 16, /* a shorter first one costs more in headers and risk than it saves */
    MANY_SLOTS = 8, /* from here on, slots of one size, which the kernel sends as one, are best */
};

size_t even_room(size_t capacity, size_t datagrams, size_t bytes)
{
    size_t room = capacity - STAMP_SIZE;
    size_t size = bytes + (CHUNK_HEADER_SIZE + FIELD_SIZE) * datagrams - FIELD_SIZE;
    size_t slots = (size + room - LARGEST_CHUNK_HEADER - 1) / (room - LARGEST_CHUNK_HEADER);
    if (size <= room || slots >= MANY_SLOTS) {
        return room;
    }
    size_t slack = LARGEST_CHUNK_HEADER + (datagrams == 1 ? 0 : SHORTEST_FRAGMENT);
    size_t even = (size + slots - 1) / slots + slack;
    return even < room ? even : room;
}

uint8_t *write_stamp(uint8_t *stamp, uint32_t clock, uint32_t pause, uint64_t number)
{
    stamp = write_big_endian(stamp, clock, 2);
    return write_big_endian(stamp, pause << NUMBER_BITS | (number & NUMBER_MASK), 4);
}

void packer_start(packer *packing, size_t room, uint32_t pause)
{
    packing->room = packing->full_room = room;
    packing->has_open = false;
    packing->end = write_stamp(packing->source, packing->clock, pause, packing->number);
}

static void write_open_chunk(packer *packing, bool sized)
{
    const chunk *open = &packing->open;
    uint32_t flags = (sized ? CHUNK_SIZED : 0) | (open->fragment == WHOLE ? 0 : CHUNK_FRAGMENT);
    uint8_t *at = write_big_endian(packing->end, flags << 16 | open->flow, CHUNK_HEADER_SIZE);
    if (sized) {
        at = write_big_endian(at, open->size, FIELD_SIZE);
    }
    if (open->fragment != WHOLE) {
        at = write_big_endian(at, open->fragment, FIELD_SIZE);
    }
    memcpy(at, open->bytes, open->size);
    packing->end = at + open->size;
}

static void open_chunk(packer *packing, chunk added)
{
    if (packing->has_open) {
        write_open_chunk(packing, true);
    }
    packing->open = added;
    packing->has_open = true;
    size_t used = CHUNK_HEADER_SIZE + (added.fragment == WHOLE ? 0 : FIELD_SIZE) + added.size;
    packing->room = packing->room > used + FIELD_SIZE ? packing->room - used - FIELD_SIZE : 0;
}

void packer_flush(packer *packing)
{
    if (packing->has_open) {
        write_open_chunk(packing, false);
        size_t size = (size_t)(packing->end - packing->source);
        packing->sink(packing->context, (span){packing->source, size});
        packer_start(packing, packing->full_room, 0);
    }
}

void packer_add(packer *packing, uint32_t flow, const uint8_t *datagram, size_t size)
{
    const size_t fragment_header = CHUNK_HEADER_SIZE + FIELD_SIZE;
    uint32_t index = 0;
    bool stays_whole = size <= packing->largest_whole;
    if (stays_whole && CHUNK_HEADER_SIZE + size > packing->room) {
        packer_flush(packing);
    }
    while (!stays_whole &&
           (index > 0 ? fragment_header : CHUNK_HEADER_SIZE) + size > packing->room) {
        if (packing->room >= fragment_header + SHORTEST_FRAGMENT || !packing->has_open) {
            size_t taken = packing->room - fragment_header;
            open_chunk(packing, (chunk){flow, index++, datagram, taken});
            datagram += taken;
            size -= taken;
        }
        packer_flush(packing);
    }
    open_chunk(packing, (chunk){flow, LAST_FRAGMENT | index, datagram, size});
    packing->number++;
}

const uint8_t *read_chunk(const uint8_t *at, const uint8_t *end, chunk *found)
{
    bool sized = at[0] & CHUNK_SIZED;
    bool is_fragment = at[0] & CHUNK_FRAGMENT;
    size_t header = CHUNK_HEADER_SIZE + FIELD_SIZE * (size_t)(sized + is_fragment);
    if (header > (size_t)(end - at)) {
        return NULL;
    }
    size_t rest = (size_t)(end - at) - header;
    found->flow = read_big_endian(at, CHUNK_HEADER_SIZE) & FLOW_MASK;
    found->fragment = is_fragment ? read_big_endian(at + header - FIELD_SIZE, FIELD_SIZE) : WHOLE;
    found->bytes = at + header;
    found->size = sized ? read_big_endian(at + CHUNK_HEADER_SIZE, FIELD_SIZE) : rest;
    return found->size <= rest ? found->bytes + found->size : NULL;
}

/* Only the first and the last may be fragments, which bounds the work that one packet causes. */
bool chunks_are_valid(const uint8_t *at, const uint8_t *end)
{
    for (bool is_first = true; at < end; is_first = false) {
        chunk found;
        at = read_chunk(at, end, &found);
        if (at == NULL || (found.fragment != WHOLE && !is_first && at < end)) {
            return false;
        }
    }
    return true;
}

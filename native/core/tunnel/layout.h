/* The layout of slot and control packets, as docs/protocol.md fixes it. A test holds it to
   protocol/wire.py and limits.py. */
#ifndef FECTUNNEL_LAYOUT_H
#define FECTUNNEL_LAYOUT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    HEADER_SIZE = 8, /* kind and session, counter */
    TAG_SIZE = 16,
    SEAL_SIZE = HEADER_SIZE + TAG_SIZE,
    NONCE_SIZE = 12,
    MAX_PACKET = 9216,
    LEAST_PACKET_SIZE = 512, /* that every path carries */
    LEAST_CAPACITY = 32,     /* of a source */
    MAX_PATHS = 16,          /* a session has this many ids, one for each */

    WORD_SIZE = 4,
    STAMP_SIZE = 6,
    CLOCK_HZ = 4000,
    NUMBER_BITS = 28,
    PAUSE_STEPS = 15,
    STEPS_PER_DEADLINE = 16,

    FRAME_HEADER_SIZE = 3,
    FRAME_REPORT = 5,
    FRAME_DRAIN = 6,
    FRAME_ACK = 9,
    FRAME_ASK = 10,
    FRAME_COPY = 11,
    FRAME_REPAIR = 12,
    FRAME_PART = 13,
    MAX_FRAMES = 16,
    MAX_DRAINS = 2,

    /* A short slot has one whole datagram and no code. These are bits of its first byte. */
    SHORT_SLOT = 0x20,
    SHORT_HAS_FRAMES = 0x40,
    SHORT_HEADER_SIZE = 8,
    SHORT_NUMBER_BITS = 20,

    SLOT_NAME_SIZE = 5,                       /* path, number */
    REPAIR_HEADER_SIZE = SLOT_NAME_SIZE + 4,  /* and count, stride, seed */
    MAX_MIXED = 128,
    MAX_STRIDE_BITS = 10,
    FIRST_PART = 0x80,
    LAST_PART = 0x40,
    PART_TYPE_MASK = 0x3f,
    LONGEST_RUN = 0xffff,
    ACK_SIZE = 13, /* without runs */

    CHUNK_HEADER_SIZE = 3, /* flags and route, flow id */
    FIELD_SIZE = 2,        /* of a length, or a fragment's index */
    CHUNK_SIZED = 0x80,
    CHUNK_FRAGMENT = 0x40,
    FLOW_MASK = 0x3fffff,
    RESERVED_FLOWS = 0x200000, /* the chunk's spare bit is set: it is for a later release */
    LAST_FRAGMENT = 0x8000,
    WHOLE = LAST_FRAGMENT,
};

#define KIND_SLOT (UINT32_C(1) << 30)
#define KIND_CONTROL (UINT32_C(2) << 30)
#define KIND_MASK (UINT32_C(3) << 30)
#define HAS_STAMP (UINT32_C(1) << 31)
#define HAS_FRAMES (UINT32_C(1) << 30)
#define CODE_MASK (HAS_FRAMES - 1)
#define UNCODED 0
#define NUMBER_MASK ((UINT32_C(1) << NUMBER_BITS) - 1)

static inline uint32_t read_big_endian(const uint8_t *bytes, size_t size)
{
    uint32_t value = 0;
    for (size_t at = 0; at < size; at++) {
        value = value << 8 | bytes[at];
    }
    return value;
}

/* Returns the byte after those written. */
static inline uint8_t *write_big_endian(uint8_t *bytes, uint64_t value, size_t size)
{
    for (size_t at = size; at > 0; at--) {
        bytes[at - 1] = (uint8_t)value;
        value >>= 8;
    }
    return bytes + size;
}

/* How far `value`, of which only the low bits are known, is ahead of `reference`. */
static inline int64_t wrapped_distance(uint64_t value, uint64_t reference, unsigned bits)
{
    uint64_t half = UINT64_C(1) << (bits - 1);
    return (int64_t)((value - reference + half) & (2 * half - 1)) - (int64_t)half;
}

static inline uint32_t clock_at(double now)
{
    return (uint32_t)((uint64_t)(int64_t)(now * CLOCK_HZ) & 0xffff);
}

#endif

/* Frames: a type, a size and a body. */
#ifndef FECTUNNEL_FRAMES_H
#define FECTUNNEL_FRAMES_H

#include "batch.h"
#include "counters.h"
#include "layout.h"

typedef struct {
    uint8_t type;
    span body;
} frame;

/* Removes the first frame. Returns false if it does not fit. */
static inline bool next_frame(span *frames, frame *found)
{
    const uint8_t *header = consume(frames, FRAME_HEADER_SIZE);
    if (header == NULL) {
        return false;
    }
    found->type = header[0];
    found->body.size = read_big_endian(header + 1, FIELD_SIZE);
    found->body.bytes = consume(frames, found->body.size);
    return found->body.bytes != NULL;
}

/* Returns where the body goes. */
static inline uint8_t *write_frame_header(uint8_t *at, uint8_t type, size_t body_size)
{
    *at = type;
    return write_big_endian(at + 1, body_size, FIELD_SIZE);
}

/* Adds a frame about one slot of a path. Returns where the `size` further bytes go, or NULL. */
static inline uint8_t *add_slot_frame(batch *frames, uint8_t type, size_t path, int64_t slot,
                                      size_t size)
{
    uint8_t *at = batch_add(frames, 0, FRAME_HEADER_SIZE + SLOT_NAME_SIZE + size);
    if (at == NULL) {
        return NULL;
    }
    at = write_frame_header(at, type, SLOT_NAME_SIZE + size);
    return write_big_endian(write_big_endian(at, path, 1), (uint64_t)slot, 4);
}

/* A control packet counts under the kind of its first frame. */
static inline traffic *traffic_of_frames(traffic_by_kind *kinds, span frames)
{
    uint8_t type = frames.size > FRAME_HEADER_SIZE ? frames.bytes[0] : 0;
    if (type == FRAME_PART) {
        type = frames.bytes[FRAME_HEADER_SIZE] & PART_TYPE_MASK;
    }
    if (type == FRAME_COPY) {
        return &kinds->copy;
    }
    return type == FRAME_REPAIR ? &kinds->repair : &kinds->control;
}

#endif

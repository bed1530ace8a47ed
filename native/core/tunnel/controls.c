/* Makes control packets. Frames share one where they fit, and are cut where they do not. */
#include "frames.h"
#include "writer.h"

static void finish_packet(writer *out, sending_path *path, uint8_t *packet, size_t size,
                          batch *packets)
{
    traffic_by_kind *sent = &out->counts->sent;
    traffic *kind = traffic_of_frames(sent, (span){packet + HEADER_SIZE, size});
    count_packet(kind, SEAL_SIZE + size);
    if (kind != &sent->control) {
        count_repair_bytes(out, path, SEAL_SIZE + size + path->ip_overhead);
    }
    packets->failed |= !seal_packet(out, path, KIND_CONTROL, packet, size);
}

static void write_parts(writer *out, sending_path *path, span whole, batch *packets)
{
    const size_t header_size = FRAME_HEADER_SIZE + 1;
    size_t room = path->packet_size - SEAL_SIZE - header_size;
    uint8_t type = whole.bytes[0];
    consume(&whole, FRAME_HEADER_SIZE);
    for (uint8_t flags = FIRST_PART; whole.size > 0; flags = 0) {
        size_t size = smaller(room, whole.size);
        uint8_t *packet = batch_add(packets, 0, SEAL_SIZE + header_size + size);
        if (packet == NULL) {
            return;
        }
        uint8_t *at = write_frame_header(packet + HEADER_SIZE, FRAME_PART, 1 + size);
        *at = type | flags | (size == whole.size ? LAST_PART : 0);
        memcpy(at + 1, consume(&whole, size), size);
        finish_packet(out, path, packet, header_size + size, packets);
    }
}

/* Returns the size of the leading frames that can share a packet: always at least one. */
static size_t sharing_size(span frames, size_t room)
{
    span next;
    size_t size = 0;
    for (size_t count = 0; count < MAX_FRAMES && next_record(&frames, &next, NULL); count++) {
        /* Two mixes in one packet would be lost together. */
        if (count > 0 && (size + next.size > room || next.bytes[0] == FRAME_REPAIR)) {
            break;
        }
        size += next.size;
    }
    return size;
}

void write_controls(writer *out, sending_path *path, span frames, batch *packets)
{
    size_t room = path->packet_size - SEAL_SIZE;
    span rest = frames;
    for (span first; next_record(&rest, &first, NULL); rest = frames) {
        /* Any other frame that is too large is probing the path, and goes as it is. */
        if (first.size > room && (first.bytes[0] == FRAME_COPY || first.bytes[0] == FRAME_REPAIR)) {
            write_parts(out, path, first, packets);
            frames = rest;
            continue;
        }
        size_t size = sharing_size(frames, room);
        uint8_t *packet = batch_add(packets, 0, SEAL_SIZE + size);
        if (packet == NULL) {
            return;
        }
        span next;
        for (size_t at = 0; at < size && next_record(&frames, &next, NULL); at += next.size) {
            memcpy(packet + HEADER_SIZE + at, next.bytes, next.size);
        }
        finish_packet(out, path, packet, size, packets);
    }
}

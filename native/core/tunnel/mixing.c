#include "mixing.h"

#include "frames.h"

/* The finalizer of MurmurHash3, which is in the public domain, spreads the two numbers. */
uint8_t mix_weight(uint16_t seed, size_t place)
{
    uint32_t hash = (uint32_t)seed << 8 | (uint32_t)place;
    hash = (hash ^ hash >> 16) * UINT32_C(0x85ebca6b);
    hash = (hash ^ hash >> 13) * UINT32_C(0xc2b2ae35);
    return (uint8_t)(1 + (hash ^ hash >> 16) % 255);
}

void add_source(uint8_t *sum, span source, uint8_t weight)
{
    sum[0] ^= gf_product[weight][source.size >> 8];
    sum[1] ^= gf_product[weight][source.size & 255];
    gf_add_scaled(sum + LENGTH_SIZE, source.bytes, weight, source.size);
}

/* A long window is cut into lanes that take turns, so that a mix costs the same at any rate. */
static mix_window next_window(const sending_path *path, size_t max_mixed, size_t *longest)
{
    const source_store *sent = &path->sent;
    mix_window window = {.seed = (uint16_t)path->mixes};
    while (window.stride_bits < MAX_STRIDE_BITS &&
           (size_t)(sent->end - sent->first) > max_mixed << window.stride_bits) {
        window.stride_bits++;
    }
    uint64_t newest = (uint64_t)(sent->end - 1);
    uint64_t lane_mask = (UINT64_C(1) << window.stride_bits) - 1;
    window.last = sent->end - 1 - (int64_t)((newest - path->mixes) & lane_mask);
    *longest = 0;
    const stored_source *source;
    while (window.count < max_mixed &&
           (source = store_get(sent, mixed_slot(&window, window.count)))) {
        *longest = source->size > *longest ? source->size : *longest;
        window.count++;
    }
    return window;
}

static void write_mix(const sending_path *path, const mix_window *window, uint8_t *at, size_t width)
{
    at = write_big_endian(at, window->count, 1);
    at = write_big_endian(at, window->stride_bits, 1);
    at = write_big_endian(at, window->seed, 2);
    memset(at, 0, width);
    for (size_t place = 0; place < window->count; place++) {
        const stored_source *source = store_get(&path->sent, mixed_slot(window, place));
        add_source(at, source_of(source), mix_weight(window->seed, place));
    }
}

size_t make_mixes(sending_path *path, double time, size_t max_mixed, size_t overhead,
                  double *credit, batch *frames)
{
    store_trim(&path->sent, time);
    while (path->sent.bytes > 0) {
        size_t longest;
        mix_window window = next_window(path, max_mixed, &longest);
        size_t size = REPAIR_HEADER_SIZE - SLOT_NAME_SIZE + LENGTH_SIZE + longest;
        size_t cost = overhead + FRAME_HEADER_SIZE + SLOT_NAME_SIZE + size;
        if ((double)cost > *credit) {
            return cost;
        }
        *credit -= (double)cost;
        if (longest > 0) {
            uint8_t *at = add_slot_frame(frames, FRAME_REPAIR, path->number, window.last, size);
            if (at == NULL) {
                break;
            }
            write_mix(path, &window, at, LENGTH_SIZE + longest);
        }
        path->mixes++;
    }
    return 0;
}

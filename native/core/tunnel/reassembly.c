#include "reassembly.h"

#include <stdlib.h>

enum { USUAL_FRAGMENTS = 4, ALLOCATION_COST = 32 };

static bool make_room(partial **place, size_t index)
{
    size_t had = *place ? (*place)->capacity : 0;
    if (index < had) {
        return true;
    }
    size_t capacity = index < USUAL_FRAGMENTS ? USUAL_FRAGMENTS : 2 * index;
    partial *larger = realloc(*place, sizeof(partial) + capacity * sizeof(piece));
    if (larger == NULL) {
        return false;
    }
    if (had == 0) {
        *larger = (partial){.cost = PARTIAL_COST};
    }
    memset(larger->pieces + had, 0, (capacity - had) * sizeof(piece));
    larger->cost += (capacity - had) * PIECE_COST;
    larger->capacity = capacity;
    *place = larger;
    return true;
}

piece_result partial_add(partial **place, const chunk *fragment, datagram_limits limits)
{
    size_t index = fragment->fragment & (LAST_FRAGMENT - 1);
    if (index >= limits.max_fragments || (*place && (*place)->flow != fragment->flow)) {
        return PIECE_INVALID;
    }
    if (!make_room(place, index)) {
        return PIECE_NO_MEMORY;
    }
    partial *growing = *place;
    if (growing->pieces[index].bytes != NULL) {
        return PIECE_DUPLICATE;
    }
    uint8_t *bytes = copy_of((span){fragment->bytes, fragment->size});
    if (bytes == NULL) {
        return PIECE_NO_MEMORY;
    }
    growing->pieces[index] = (piece){bytes, fragment->size};
    growing->flow = fragment->flow;
    growing->received++;
    growing->size += fragment->size;
    growing->cost += fragment->size + ALLOCATION_COST;
    growing->end = index < growing->end ? growing->end : index + 1;
    if (fragment->fragment & LAST_FRAGMENT) {
        growing->count = index + 1;
    }
    if (growing->size > limits.max_datagram || (growing->count && growing->end > growing->count)) {
        return PIECE_INVALID;
    }
    return growing->received == growing->count ? PIECE_COMPLETES : PIECE_KEPT;
}

void partial_join(const partial *complete, uint8_t *datagram)
{
    for (size_t index = 0; index < complete->count; index++) {
        memcpy(datagram, complete->pieces[index].bytes, complete->pieces[index].size);
        datagram += complete->pieces[index].size;
    }
}

void partial_free(partial *abandoned)
{
    for (size_t index = 0; abandoned != NULL && index < abandoned->end; index++) {
        free(abandoned->pieces[index].bytes);
    }
    free(abandoned);
}

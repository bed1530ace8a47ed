#include "reassembly.h"

#include <stdlib.h>

enum { USUAL_FRAGMENTS = 4 };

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
        *larger = (partial){.cost = sizeof(partial)};
    }
    memset(larger->pieces + had, 0, (capacity - had) * sizeof(piece));
    larger->cost += (capacity - had) * sizeof(piece);
    larger->capacity = capacity;
    *place = larger;
    return true;
}

piece_result partial_add(partial **place, PyObject *slot, const chunk *fragment,
                         datagram_limits limits)
{
    size_t index = fragment->fragment & (LAST_FRAGMENT - 1);
    if (index >= limits.max_fragments || (*place && (*place)->flow != fragment->flow)) {
        return PIECE_INVALID;
    }
    if (!make_room(place, index)) {
        return PIECE_NO_MEMORY;
    }
    partial *growing = *place;
    if (growing->pieces[index].slot != NULL) {
        return PIECE_DUPLICATE;
    }
    growing->pieces[index] = (piece){Py_NewRef(slot), fragment->bytes, fragment->size};
    growing->flow = fragment->flow;
    growing->received++;
    growing->size += fragment->size;
    growing->cost += size_of(slot);
    growing->end = index < growing->end ? growing->end : index + 1;
    if (fragment->fragment & LAST_FRAGMENT) {
        growing->count = index + 1;
    }
    if (growing->size > limits.max_datagram || (growing->count && growing->end > growing->count)) {
        return PIECE_INVALID;
    }
    return growing->received == growing->count ? PIECE_COMPLETES : PIECE_KEPT;
}

PyObject *partial_join(const partial *complete)
{
    PyObject *datagram = new_bytes(NULL, complete->size);
    char *at = datagram ? PyBytes_AsString(datagram) : NULL;
    for (size_t index = 0; at != NULL && index < complete->count; index++) {
        memcpy(at, complete->pieces[index].bytes, complete->pieces[index].size);
        at += complete->pieces[index].size;
    }
    return datagram;
}

void partial_free(partial *abandoned)
{
    for (size_t index = 0; abandoned != NULL && index < abandoned->end; index++) {
        Py_XDECREF(abandoned->pieces[index].slot);
    }
    free(abandoned);
}

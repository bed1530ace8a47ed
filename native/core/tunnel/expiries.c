#include "expiries.h"

#include <stdlib.h>

bool expiries_push(expiry_heap *heap, expiry added)
{
    if (heap->count == heap->capacity) {
        size_t capacity = heap->capacity ? 2 * heap->capacity : 16;
        expiry *larger = realloc(heap->items, capacity * sizeof(expiry));
        if (larger == NULL) {
            return false;
        }
        heap->items = larger;
        heap->capacity = capacity;
    }
    size_t at = heap->count++;
    for (; at > 0 && added.time < heap->items[(at - 1) / 2].time; at = (at - 1) / 2) {
        heap->items[at] = heap->items[(at - 1) / 2];
    }
    heap->items[at] = added;
    return true;
}

void expiries_pop(expiry_heap *heap)
{
    expiry last = heap->items[--heap->count];
    size_t at = 0;
    for (size_t child = 1; child < heap->count; child = 2 * at + 1) {
        if (child + 1 < heap->count && heap->items[child + 1].time < heap->items[child].time) {
            child++;
        }
        if (last.time <= heap->items[child].time) {
            break;
        }
        heap->items[at] = heap->items[child];
        at = child;
    }
    heap->items[at] = last;
}

#include "arrivals.h"

#include <stdlib.h>
#include <string.h>

enum { FEWEST_GAPS = 8 };

/* Only a peer that jumps as far as it can, again and again, gets here. No sum may overflow. */
static const int64_t NUMBERS_END = INT64_C(1) << 62;

int64_t arrivals_expand(const arrivals *seen, uint32_t counter)
{
    return seen->next + wrapped_distance(counter, (uint64_t)seen->next, 32);
}

/* Returns the place of the first gap that ends after `number`. */
static size_t search(const arrivals *seen, int64_t number)
{
    size_t low = seen->first;
    size_t high = seen->end;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (seen->gaps[middle].end > number) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    return low;
}

const gap *arrivals_gap_of(const arrivals *seen, int64_t number)
{
    size_t at = search(seen, number);
    return at < seen->end && seen->gaps[at].start <= number ? &seen->gaps[at] : NULL;
}

bool arrivals_lacks(const arrivals *seen, int64_t number)
{
    return number >= seen->next ? number < NUMBERS_END : arrivals_gap_of(seen, number) != NULL;
}

static void count_burst(arrivals *seen, const gap *lost)
{
    if (seen->counts != NULL && lost->end > seen->counted_end) {
        seen->counted_end = lost->end;
        seen->counts->slots_lost += (uint64_t)(lost->end - lost->start);
        observe(&seen->counts->burst_lengths, (double)(lost->end - lost->start));
    }
}

static bool make_room(arrivals *seen)
{
    if (seen->end < seen->capacity) {
        return true;
    }
    size_t count = seen->end - seen->first;
    size_t capacity = 2 * count + FEWEST_GAPS;
    gap *moved = malloc(capacity * sizeof(gap));
    if (moved == NULL) {
        return false;
    }
    if (count > 0) {
        memcpy(moved, seen->gaps + seen->first, count * sizeof(gap));
    }
    free(seen->gaps);
    seen->gaps = moved;
    seen->first = 0;
    seen->end = count;
    seen->capacity = capacity;
    return true;
}

static void fill(arrivals *seen, int64_t number)
{
    size_t at = search(seen, number);
    gap *filled = &seen->gaps[at];
    if (filled->end - filled->start == 1) {
        seen->end--;
        memmove(filled, filled + 1, (seen->end - at) * sizeof(gap));
    } else if (number == filled->start) {
        filled->start++;
    } else if (number == filled->end - 1) {
        filled->end--;
    } else {
        memmove(filled + 1, filled, (seen->end - at) * sizeof(gap));
        seen->end++;
        filled[0].end = number;
        filled[1].start = number + 1;
    }
}

bool arrivals_record(arrivals *seen, int64_t number, double now)
{
    if (number == seen->next) {
        seen->next++;
        return true;
    }
    if (!make_room(seen)) {
        return false;
    }
    if (number > seen->next) {
        seen->gaps[seen->end++] = (gap){seen->next, number, now};
        seen->next = number + 1;
    } else {
        fill(seen, number);
    }
    if (seen->end - seen->first > seen->max_gaps) {
        count_burst(seen, &seen->gaps[seen->first++]);
    }
    return true;
}

void arrivals_count(arrivals *seen, double time)
{
    size_t at = search(seen, seen->counted_end);
    for (; at < seen->end && seen->gaps[at].opened_at < time; at++) {
        count_burst(seen, &seen->gaps[at]);
    }
}

void arrivals_forget(arrivals *seen, double time)
{
    while (seen->first < seen->end && seen->gaps[seen->first].opened_at < time) {
        count_burst(seen, &seen->gaps[seen->first++]);
    }
    if (seen->first == seen->end) {
        arrivals_free(seen);
    }
}

size_t arrivals_write_runs(const arrivals *seen, int64_t first, uint8_t *runs, size_t max_runs)
{
    size_t count = 0;
    size_t at = seen->end;
    for (int64_t end = seen->next; end > first && count < max_runs; count++) {
        int64_t start = first;
        if (count % 2 == 1) {
            start = seen->gaps[--at].start;
        } else if (at > seen->first && seen->gaps[at - 1].end > first) {
            start = seen->gaps[at - 1].end;
        }
        /* A run that is too long to write ends the list. */
        bool is_cut = end - start >= LONGEST_RUN;
        runs = write_big_endian(runs, is_cut ? LONGEST_RUN : (uint64_t)(end - start), FIELD_SIZE);
        end = is_cut ? first : start;
    }
    return count;
}

int64_t arrivals_first_missing(const arrivals *seen, double time)
{
    size_t at = seen->end;
    while (at > seen->first && seen->gaps[at - 1].opened_at >= time) {
        at--;
    }
    return at < seen->end ? seen->gaps[at].start : seen->next;
}

void arrivals_free(arrivals *seen)
{
    free(seen->gaps);
    seen->gaps = NULL;
    seen->first = 0;
    seen->end = 0;
    seen->capacity = 0;
}

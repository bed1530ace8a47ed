#include "unmixing.h"

#include <stdlib.h>

enum { CALL_EFFORT = 12, SEARCH_EFFORT = 4, BYTES_PER_EFFORT = 16 };

/* The first unknown is the oldest, has weight 1, and is in no other equation. */
struct mix_equation {
    size_t count;
    int64_t slots[MAX_UNKNOWNS]; /* ascending */
    uint8_t weights[MAX_UNKNOWNS];
    size_t width;
    uint8_t *sum;
};

static void discard(mix_equation *row)
{
    free(row->sum);
    free(row);
}

static mix_equation *take_out(unmixer *system, size_t at)
{
    mix_equation *row = system->equations[at];
    system->count--;
    memmove(&system->equations[at], &system->equations[at + 1], (system->count - at) * sizeof row);
    return row;
}

static bool widen(mix_equation *row, size_t width)
{
    if (width > row->width) {
        uint8_t *wider = realloc(row->sum, width);
        if (wider == NULL) {
            return false;
        }
        memset(wider + row->width, 0, width - row->width);
        row->sum = wider;
        row->width = width;
    }
    return true;
}

/* Returns the place of an unknown, or `count` if the row lacks it. */
static size_t place_of(unmixer *system, const mix_equation *row, int64_t slot)
{
    size_t at = slot <= row->slots[row->count - 1] ? 0 : row->count;
    while (at < row->count && row->slots[at] < slot) {
        at++;
        system->effort++;
    }
    system->effort++;
    return at < row->count && row->slots[at] == slot ? at : row->count;
}

/* Takes the first unknown of `other` out of `row`. Returns false if the result cannot be kept. */
static bool eliminate(unmixer *system, mix_equation *row, const mix_equation *other)
{
    size_t place = place_of(system, row, other->slots[0]);
    if (place == row->count) {
        return true;
    }
    uint8_t factor = row->weights[place];
    mix_equation old = *row;
    row->count = 0;
    for (size_t ours = 0, theirs = 0; ours < old.count || theirs < other->count;) {
        int64_t our_slot = ours < old.count ? old.slots[ours] : INT64_MAX;
        int64_t their_slot = theirs < other->count ? other->slots[theirs] : INT64_MAX;
        uint8_t weight = our_slot <= their_slot ? old.weights[ours++] : 0;
        weight ^= their_slot <= our_slot ? gf_product[factor][other->weights[theirs++]] : 0;
        if (weight != 0 && row->count == MAX_UNKNOWNS) {
            return false;
        }
        if (weight != 0) {
            row->slots[row->count] = our_slot < their_slot ? our_slot : their_slot;
            row->weights[row->count++] = weight;
        }
    }
    system->effort += 2 * CALL_EFFORT + old.count + other->count + other->width / BYTES_PER_EFFORT;
    if (row->count == 0 || !widen(row, other->width)) {
        return false;
    }
    gf_add_scaled(row->sum, other->sum, factor, other->width);
    return true;
}

/* Takes over `added`. */
static void insert(unmixer *system, mix_equation *added)
{
    for (size_t at = 0; at < system->count; at++) {
        if (!eliminate(system, added, system->equations[at])) {
            discard(added);
            return;
        }
    }
    uint8_t scale = gf_inverse[added->weights[0]];
    gf_scale(added->weights, scale, added->count);
    gf_scale(added->sum, scale, added->width);
    system->effort += CALL_EFFORT + added->width / 4;
    for (size_t at = system->count; at-- > 0;) {
        if (!eliminate(system, system->equations[at], added)) {
            discard(take_out(system, at));
        }
    }
    if (system->count == MAX_EQUATIONS) {
        discard(take_out(system, 0));
    }
    system->equations[system->count++] = added;
}

static bool subtract(unmixer *system, mix_equation *row, span source, uint8_t weight)
{
    system->effort += CALL_EFFORT + source.size / BYTES_PER_EFFORT;
    if (!widen(row, LENGTH_SIZE + source.size)) {
        return false;
    }
    add_source(row->sum, source, weight);
    return true;
}

/* Returns false if there are none, or if a source that is not missing has not been kept. */
static bool find_unknowns(mix_equation *row, const mix_window *window, const arrivals *settled,
                          const source_store *known)
{
    row->count = 0;
    for (size_t place = window->count; place-- > 0;) {
        int64_t slot = mixed_slot(window, place);
        if (store_get(known, slot) == NULL) {
            if (!arrivals_lacks(settled, slot)) {
                return false;
            }
            row->slots[row->count] = slot;
            row->weights[row->count++] = mix_weight(window->seed, place);
        }
    }
    return row->count > 0;
}

void unmixer_add(unmixer *system, const mix_window *window, span sum, const arrivals *settled,
                 const source_store *known)
{
    _Static_assert((int)MAX_MIXED <= (int)MAX_UNKNOWNS, "a mix must fit in an equation");
    mix_equation *row = malloc(sizeof(mix_equation));
    system->effort += window->count * SEARCH_EFFORT;
    if (row == NULL || !find_unknowns(row, window, settled, known)) {
        free(row);
        return;
    }
    system->unspent = (system->count > 0 ? system->unspent : 0) + sum.size;
    row->width = sum.size;
    row->sum = copy_of(sum);
    bool is_sound = row->sum != NULL;
    for (size_t place = 0; is_sound && place < window->count; place++) {
        const stored_source *source = store_get(known, mixed_slot(window, place));
        if (source != NULL) {
            is_sound = subtract(system, row, source_of(source), mix_weight(window->seed, place));
        }
    }
    if (is_sound) {
        insert(system, row);
    } else {
        discard(row);
    }
}

void unmixer_substitute(unmixer *system, int64_t slot, span source)
{
    for (size_t at = system->count; at-- > 0;) {
        mix_equation *row = system->equations[at];
        size_t place = place_of(system, row, slot);
        if (place == row->count) {
            continue;
        }
        bool is_sound = subtract(system, row, source, row->weights[place]);
        row->count--;
        memmove(&row->slots[place], &row->slots[place + 1], (row->count - place) * sizeof slot);
        memmove(&row->weights[place], &row->weights[place + 1], row->count - place);
        if (!is_sound || row->count == 0) {
            discard(take_out(system, at));
        } else if (place == 0) {
            insert(system, take_out(system, at));
            return;
        }
    }
}

bool unmixer_take(unmixer *system, int64_t *slot, uint8_t *source, size_t *size)
{
    size_t oldest = system->count;
    for (size_t at = 0; at < system->count; at++) {
        const mix_equation *row = system->equations[at];
        if (row->count == 1 && (oldest == system->count || row->slots[0] < *slot)) {
            oldest = at;
            *slot = row->slots[0];
        }
    }
    system->effort += system->count;
    if (oldest == system->count) {
        return false;
    }
    mix_equation *solved = take_out(system, oldest);
    *size = read_length(solved->sum);
    if (*size <= MAX_PACKET && LENGTH_SIZE + *size <= smaller(solved->width, system->unspent)) {
        system->unspent -= LENGTH_SIZE + *size;
        memcpy(source, solved->sum + LENGTH_SIZE, *size);
    } else {
        *size = MAX_PACKET + 1;
    }
    discard(solved);
    return true;
}

void unmixer_forget(unmixer *system, int64_t slot)
{
    for (size_t at = system->count; at-- > 0;) {
        if (system->equations[at]->slots[0] < slot) {
            discard(take_out(system, at));
        }
    }
}

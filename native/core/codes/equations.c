#include "equations.h"

#include <stdlib.h>
#include <string.h>

equation *equation_new(size_t k, const uint8_t *sum, size_t width, size_t max_width)
{
    equation *created = malloc(sizeof(equation) + k + max_width);
    if (created != NULL) {
        created->width = width;
        memset(created->bytes, 0, k);
        memcpy(created->bytes + k, sum, width);
    }
    return created;
}

/* Takes `source`'s pivot out of `target`. A narrower sum counts as padded with zeros. */
static void eliminate(equation *target, const equation *source, size_t k)
{
    uint8_t weight = target->bytes[source->pivot];
    if (weight == 0) {
        return;
    }
    if (target->width < source->width) {
        memset(target->bytes + k + target->width, 0, source->width - target->width);
        target->width = source->width;
    }
    gf_add_scaled(target->bytes, source->bytes, weight, k + source->width);
}

static size_t first_weight(const equation *searched, size_t from, size_t k)
{
    while (from < k && searched->bytes[from] == 0) {
        from++;
    }
    return from;
}

void equations_add(equation **system, equation *added, size_t k)
{
    for (equation *other = *system; other != NULL; other = other->next) {
        eliminate(added, other, k);
    }
    added->pivot = first_weight(added, 0, k);
    if (added->pivot == k) {
        free(added);
        return;
    }
    gf_scale(added->bytes, gf_inverse[added->bytes[added->pivot]], k + added->width);
    for (equation *other = *system; other != NULL; other = other->next) {
        eliminate(other, added, k);
    }
    added->next = *system;
    *system = added;
}

void equations_substitute(equation **system, size_t k, const symbol_buffer *symbols, size_t symbol)
{
    for (equation **link = system; *link != NULL; link = &(*link)->next) {
        equation *current = *link;
        if (current->bytes[symbol] == 0) {
            continue;
        }
        add_symbol(current->bytes + k, current->width, symbols, symbol, current->bytes[symbol]);
        current->bytes[symbol] = 0;
        if (current->pivot == symbol) {
            /* No other equation holds a pivot, and this one needs a new one. */
            *link = current->next;
            equations_add(system, current, k);
            return;
        }
    }
}

/* Long codes ask this of many long rows, and memcmp is far quicker than a loop over bytes. */
static bool is_solved(const equation *checked, size_t k)
{
    static const uint8_t zeros[MAX_DELAY];
    size_t after = checked->pivot + 1;
    return memcmp(checked->bytes + after, zeros, k - after) == 0 &&
           memcmp(checked->bytes, zeros, checked->pivot) == 0;
}

equation *equations_take_solved(equation **system, size_t k)
{
    for (equation **link = system; *link != NULL; link = &(*link)->next) {
        equation *current = *link;
        if (is_solved(current, k)) {
            *link = current->next;
            return current;
        }
    }
    return NULL;
}

size_t equations_count(const equation *system)
{
    size_t count = 0;
    for (; system != NULL; system = system->next) {
        count++;
    }
    return count;
}

void equations_clear(equation **system)
{
    while (*system != NULL) {
        equation *first = *system;
        *system = first->next;
        free(first);
    }
}

/* Each position of a codeword has a vector over the parities that arrive in time: its row of P
 * for a source symbol, a unit vector for a parity. An erased symbol is lost exactly when its
 * vector lies in the span of the other erased positions' vectors. So we erase one position at a
 * time, eliminate its vector from the rest, and see whether the symbol's own becomes zero.
 * Patterns that begin alike share that work. */
#include "condition.h"

#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "code.h"

/* Vectors are padded with zeros to whole blocks, which the kernels handle fastest. */
#define BLOCK 32

/* A layer holds one vector for each position of the window. Vector 0 is the symbol's own. */
typedef struct {
    size_t start;
    size_t length;
    size_t width;
    size_t stride;
    erasure_pattern *erased;
} window;

static size_t layer_size(const window *view) {
    return view->length * view->stride;
}

/* The index of the first non-zero entry, or the width if there is none. */
static size_t find_pivot(const window *view, const uint8_t *vector) {
    size_t pivot = 0;
    while (pivot < view->width && vector[pivot] == 0) {
        pivot++;
    }
    return pivot;
}

static bool is_zero(const window *view, const uint8_t *vector) {
    return find_pivot(view, vector) == view->width;
}

static void mark_erased(const window *view, size_t offset) {
    view->erased->positions[view->erased->count] = view->start + offset;
    view->erased->count++;
}

/* Starts a new pattern, in which only the symbol itself is erased. */
static void begin_pattern(const window *view, const block_code *code, uint8_t *layer) {
    size_t k = code->T - code->N + 1;
    memset(layer, 0, layer_size(view));
    for (size_t offset = 0; offset < view->length; offset++) {
        size_t position = view->start + offset;
        uint8_t *vector = layer + offset * view->stride;
        if (position < k) {
            memcpy(vector, code->parity + position * code->B, view->width);
        } else {
            vector[position - k] = 1;
        }
    }
    view->erased->count = 0;
    mark_erased(view, 0);
}

static void clear_entry(const window *view, uint8_t *vector, const uint8_t *erased, size_t pivot) {
    if (vector[pivot] != 0) {
        uint8_t weight = gf_product[gf_inverse[erased[pivot]]][vector[pivot]];
        gf_add_scaled(vector, erased, weight, view->stride);
    }
}

/* Eliminates the vector at `offset` from the symbol's own and from the later ones before `end`. */
static void eliminate(const window *view, uint8_t *layer, size_t offset, size_t end) {
    const uint8_t *erased = layer + offset * view->stride;
    size_t pivot = find_pivot(view, erased);
    if (pivot == view->width) {
        return;
    }
    clear_entry(view, layer, erased, pivot);
    for (size_t later = offset + 1; later < end; later++) {
        clear_entry(view, layer + later * view->stride, erased, pivot);
    }
}

static bool burst_loses(const window *view, uint8_t *layer, size_t burst) {
    for (size_t offset = 1; offset < burst; offset++) {
        eliminate(view, layer, offset, burst);
        mark_erased(view, offset);
    }
    return is_zero(view, layer);
}

/* Whether `own`, whose first non-zero entry is at `pivot`, is a multiple of `vector`. */
static bool is_multiple(const window *view, const uint8_t *own, size_t pivot,
                        const uint8_t *vector) {
    if (vector[pivot] == 0) {
        return false;
    }
    const uint8_t *scaled = gf_product[gf_product[own[pivot]][gf_inverse[vector[pivot]]]];
    for (size_t column = pivot + 1; column < view->width; column++) {
        if (scaled[vector[column]] != own[column]) {
            return false;
        }
    }
    return find_pivot(view, vector) == pivot;
}

/* The last erasure needs no elimination, only a comparison that mostly ends at once. */
static bool last_erasure_loses(const window *view, const uint8_t *layer, size_t first) {
    size_t pivot = find_pivot(view, layer);
    for (size_t offset = first; offset < view->length; offset++) {
        if (is_multiple(view, layer, pivot, layer + offset * view->stride)) {
            mark_erased(view, offset);
            return true;
        }
    }
    return false;
}

/* Tries every way to erase `remaining` more positions from `first` on. Each erasure but the last
 * works in the next layer. */
static bool scattered_loses(const window *view, uint8_t *layer, size_t first, size_t remaining) {
    if (is_zero(view, layer)) {
        return true;
    }
    if (remaining == 0) {
        return false;
    }
    if (remaining == 1) {
        return last_erasure_loses(view, layer, first);
    }
    uint8_t *next = layer + layer_size(view);
    for (size_t offset = first; offset + remaining <= view->length; offset++) {
        size_t skipped = offset * view->stride;
        memcpy(next, layer, view->stride);
        memcpy(next + skipped, layer + skipped, layer_size(view) - skipped);
        eliminate(view, next, offset, view->length);
        mark_erased(view, offset);
        if (scattered_loses(view, next, offset + 1, remaining - 1)) {
            return true;
        }
        view->erased->count--;
    }
    return false;
}

condition_result condition_check_row(const block_code *code, size_t row, erasure_pattern *failure) {
    size_t k = code->T - code->N + 1;
    size_t width = smaller(code->B, row + code->N);
    window view = {
        .start = row,
        .length = k - row + width,
        .width = width,
        .stride = (width + BLOCK - 1) / BLOCK * BLOCK,
        .erased = failure,
    };
    uint8_t *layers = malloc(code->N * layer_size(&view));
    if (layers == NULL) {
        return CONDITION_NO_MEMORY;
    }
    begin_pattern(&view, code, layers);
    bool lost = burst_loses(&view, layers, code->B);
    if (!lost) {
        begin_pattern(&view, code, layers);
        lost = scattered_loses(&view, layers, 1, code->N - 1);
    }
    free(layers);
    return lost ? CONDITION_FAILS : CONDITION_HOLDS;
}

double condition_pattern_count(const block_code *code) {
    double choices = 1;
    for (size_t chosen = 0; chosen + 1 < code->N; chosen++) {
        choices = choices * (double)(code->T - chosen) / (double)(chosen + 1);
    }
    return choices + 1;
}

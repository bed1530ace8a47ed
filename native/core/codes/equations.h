/* The linear equations of one diagonal, kept in reduced echelon form as they arrive. */
#ifndef FECTUNNEL_EQUATIONS_H
#define FECTUNNEL_EQUATIONS_H

#include "code.h"

typedef struct equation {
    struct equation *next;
    size_t pivot;
    size_t width;
    uint8_t bytes[]; /* k weights of unknown symbols, then the `width` bytes of their sum */
} equation;

/* An equation with no weights yet, whose sum may grow to `max_width`. */
equation *equation_new(size_t k, const uint8_t *sum, size_t width, size_t max_width);

/* Takes over `added`, and frees it if it says nothing new. */
void equations_add(equation **system, equation *added, size_t k);

/* Tells the system a symbol that arrived by itself. */
void equations_substitute(equation **system, size_t k, const symbol_buffer *symbols, size_t symbol);

/* Removes an equation whose sum is its pivot symbol, or returns NULL. The caller frees it. */
equation *equations_take_solved(equation **system, size_t k);

size_t equations_count(const equation *system);

void equations_clear(equation **system);

#endif

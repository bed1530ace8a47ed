/* The paper's sufficient condition for a (T,B,N) block code [I | P] over GF(256). */
#ifndef FECTUNNEL_CONDITION_H
#define FECTUNNEL_CONDITION_H

#include <stddef.h>
#include <stdint.h>

#define CONDITION_MAX_T 255

typedef struct {
    size_t T;
    size_t B;
    size_t N;
    const uint8_t *parity; /* T-N+1 rows of B */
} block_code;

typedef struct {
    size_t count;
    size_t positions[CONDITION_MAX_T]; /* in the codeword, ascending */
} erasure_pattern;

typedef enum { CONDITION_HOLDS, CONDITION_FAILS, CONDITION_NO_MEMORY } condition_result;

/* Whether source symbol `row` survives a burst of B and any N erasures among positions row to
 * row+T, given the symbols before it. If not, `failure` holds erasures that lose it.
 * Needs 1 <= N <= B <= T <= CONDITION_MAX_T and row <= T-N. Reads no row before `row`. */
condition_result condition_check_row(const block_code *code, size_t row, erasure_pattern *failure);

/* An upper bound on the number of patterns that one such check tries. */
double condition_pattern_count(const block_code *code);

#endif

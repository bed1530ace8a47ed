/* Which numbers have been seen: a replay window, and the record of what is missing.

   It keeps the gaps, since they are few. A gap that is forgotten counts as seen, which is safe. */
#ifndef FECTUNNEL_ARRIVALS_H
#define FECTUNNEL_ARRIVALS_H

#include "counters.h"
#include "layout.h"

typedef struct {
    int64_t start;
    int64_t end;
    double opened_at;
} gap;

/* Starts zeroed, but for `max_gaps` and `counts`. */
typedef struct {
    size_t max_gaps;
    counters *counts; /* takes each gap as a burst of loss, unless NULL */
    int64_t next;
    int64_t counted_end;
    gap *gaps; /* ascending, from `first` to before `end` */
    size_t first;
    size_t end;
    size_t capacity;
} arrivals;

/* Returns the full number behind a 32-bit counter. */
int64_t arrivals_expand(const arrivals *seen, uint32_t counter);

/* Returns the gap that holds a number, or NULL. */
const gap *arrivals_gap_of(const arrivals *seen, int64_t number);
bool arrivals_lacks(const arrivals *seen, int64_t number);

/* Notes a number that it lacks. Returns false if memory ran out. */
bool arrivals_record(arrivals *seen, int64_t number, double now);

/* Counts the gaps that opened before `time` as loss: reordering has had its chance. */
void arrivals_count(arrivals *seen, double time);
void arrivals_forget(arrivals *seen, double time);

/* Writes the lengths of runs, going back from `next` to `first`: seen, missing, seen...
   Returns how many it wrote, of two bytes each. */
size_t arrivals_write_runs(const arrivals *seen, int64_t first, uint8_t *runs, size_t max_runs);

/* Returns the start of the oldest gap that has opened since `time`, or `next` if none has. */
int64_t arrivals_first_missing(const arrivals *seen, double time);
void arrivals_free(arrivals *seen);

#endif

/* Lets a backlog out no faster than a target's socket can take it. */
#ifndef FECTUNNEL_OUTFLOW_H
#define FECTUNNEL_OUTFLOW_H

#include "batch.h"

/* Starts zeroed. */
typedef struct {
    batch waiting;
    size_t start; /* of the first record that has not left */
    double spent; /* of a burst's allowance, as of `spent_at` */
    double spent_at;
} outflow;

/* Leaves in `deliveries` what may go now, oldest first, and keeps the rest, up to `max_bytes`.
   `arrived` bytes have just come: a backlog always drains faster than the stream flows. */
void outflow_pass(outflow *out, batch *deliveries, size_t arrived, size_t max_bytes, double now);
double outflow_wake_at(const outflow *out);

/* Returns how long the last of so many bytes would wait. */
double outflow_seconds(size_t bytes);

#endif

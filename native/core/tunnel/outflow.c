#include "outflow.h"

#include <math.h>
#include <stdlib.h>

/* A socket's buffer is 208 kB by default on Linux, and each datagram takes about twice its size
   there. A burst fills under half of that, and an application gets a timer's tick to read it. */
enum { BURST = 48 << 10, RECORD_COST = 256 };
static const double TICK = 0.001;

static void move_leading(outflow *out, batch *deliveries, double allowance, size_t max_bytes)
{
    span rest = {out->waiting.bytes + out->start, out->waiting.size - out->start};
    span datagram;
    uint32_t flow;
    while ((out->spent < allowance || rest.size > max_bytes) &&
           next_record(&rest, &datagram, &flow)) {
        batch_append(deliveries, flow, datagram);
        out->spent += (double)(datagram.size + RECORD_COST);
    }
    out->start = out->waiting.size - rest.size;
    if (rest.size == 0) {
        free(out->waiting.bytes);
        out->waiting = (batch){0};
        out->start = 0;
    } else if (out->start > rest.size) {
        memmove(out->waiting.bytes, rest.bytes, rest.size);
        out->waiting.size = rest.size;
        out->start = 0;
    }
}

void outflow_pass(outflow *out, batch *deliveries, size_t arrived, size_t max_bytes, double now)
{
    /* What has only just come is no backlog, however large. */
    if (out->waiting.size == 0 && deliveries->size <= BURST / 4 + 3 * arrived) {
        return;
    }
    if (out->waiting.size == 0) {
        out->waiting = *deliveries;
    } else {
        if (deliveries->size > 0 && batch_reserve(&out->waiting, deliveries->size)) {
            memcpy(out->waiting.bytes + out->waiting.size, deliveries->bytes, deliveries->size);
            out->waiting.size += deliveries->size;
        }
        free(deliveries->bytes);
    }
    *deliveries = (batch){.failed = deliveries->failed || out->waiting.failed};
    double elapsed = now < INFINITY ? now - out->spent_at : INFINITY;
    out->spent = fmax(fmin(out->spent, BURST) - elapsed * BURST / TICK, 0) - 3 * (double)arrived;
    out->spent_at = now < INFINITY ? now : 0;
    move_leading(out, deliveries, BURST, now < INFINITY ? max_bytes : 0);
}

double outflow_wake_at(const outflow *out)
{
    return out->waiting.size > 0 ? out->spent_at + TICK : INFINITY;
}

double outflow_seconds(size_t bytes)
{
    return fmax((double)bytes / BURST - 1, 0) * TICK;
}

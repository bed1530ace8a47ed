/* What the core counts. One table serves all the connections of a daemon. */
#ifndef FECTUNNEL_COUNTERS_H
#define FECTUNNEL_COUNTERS_H

#include <stddef.h>
#include <stdint.h>

#define FOR_EACH_TOTAL(X)                                                                         \
    X(taken) X(application_bytes) X(repair_bytes) X(copies) X(delivered) X(repaired) X(lost)      \
    X(copies_received) X(needless_copies) X(slots_lost)

#define FOR_EACH_DROP(X)                                                                          \
    X(malformed) X(bad_authentication) X(replayed) X(protocol_violation) X(unknown_chunk)         \
    X(repair_budget) X(duplicate) X(late) X(reassembly_limit) X(incomplete_part)

#define FOR_EACH_PACKET_KIND(X) X(data) X(parity) X(copy) X(repair) X(control)

typedef struct {
    uint64_t packets;
    uint64_t size;
} traffic;

#define DECLARE_COUNT(name) uint64_t name;
#define DECLARE_TRAFFIC(name) traffic name;

typedef struct {
    FOR_EACH_PACKET_KIND(DECLARE_TRAFFIC)
} traffic_by_kind;

enum { HISTOGRAM_BOUNDS = 12 };

/* Counts values by upper bound. The count after the last bound is for larger values. */
typedef struct {
    size_t bound_count;
    double bounds[HISTOGRAM_BOUNDS];
    uint64_t counts[HISTOGRAM_BOUNDS + 1];
    double total;
} histogram;

typedef struct {
    FOR_EACH_TOTAL(DECLARE_COUNT)
    struct {
        FOR_EACH_DROP(DECLARE_COUNT)
    } drops;
    traffic_by_kind sent;
    traffic_by_kind received;
    histogram burst_lengths;
    histogram repair_delays;
} counters;

static inline void count_packet(traffic *kind, size_t size)
{
    kind->packets++;
    kind->size += size;
}

static inline void observe(histogram *values, double value)
{
    size_t at = 0;
    while (at < values->bound_count && value > values->bounds[at]) {
        at++;
    }
    values->counts[at]++;
    values->total += value;
}

#endif

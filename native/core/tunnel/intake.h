/* Takes sources apart, and gives their datagrams to the release queue. */
#ifndef FECTUNNEL_INTAKE_H
#define FECTUNNEL_INTAKE_H

#include "kinds.h"
#include "release.h"

typedef enum { TAKEN, VIOLATION, FAILED } outcome;

/* The peer's clock, placed on ours by the quickest slot. Only the caller raises that floor.
   Differences are in ticks. */
typedef struct {
    bool is_known;
    uint32_t least; /* our clock at a slot's arrival, less its own */
    double usual_age; /* seconds by which slots have lately been slower than that */
    bool has_news;
    uint32_t least_of_news; /* since it was last taken */
} transit;

/* The transit that paced release counts from. The caller steers it; until then it is the least. */
typedef struct {
    bool is_set;
    double offset; /* in ticks, at `time` */
    double rate;   /* seconds a second */
    double time;
} playout;

typedef struct {
    release_queue release;
    datagram_limits limits;
    size_t max_partial_bytes;
    transit transit;
    playout playout;
    uint64_t effort;
    bool by_flow; /* no user asked for order, so it is kept only for those that may need it */
    webrtc_flows webrtc;

    /* Seconds from when a datagram would have come over an idle link */
    double deadline; /* after which a repair is late */
    double hold;     /* for which it waits for earlier ones */
    double lag;      /* for which it waits in any case, as those may be on a slower path */
    double overtime; /* for which one that is late already waits, as other paths may queue too */
    double pause_step;
    double patience; /* seconds that a gap is waited for in any case, as the link may reorder */
    double reordering; /* seconds by which a slot may be overtaken without that being news */
    double hopeful_age; /* from which on `hold` applies only while repair keeps coming */
    double repair_seen_until;
} intake;

/* Learns from the clock of a slot that came by itself. */
void intake_note_transit(intake *in, uint32_t clock, double now);

/* Returns the number of the first datagram after a stamp. */
int64_t intake_number(const intake *in, const uint8_t *stamp);

/* Takes a stamp and the chunks after it, if any. */
outcome intake_source(intake *in, span source, bool repaired, double now);

#endif

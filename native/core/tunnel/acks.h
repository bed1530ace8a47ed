/* Writes ACK frames, and coalesces those that come with no news. */
#ifndef FECTUNNEL_ACKS_H
#define FECTUNNEL_ACKS_H

#include "batch.h"
#include "layout.h"

/* All of an ACK but its runs. */
typedef struct {
    uint8_t path;
    uint8_t serial;
    int64_t end;
    uint32_t sent_clock; /* of the newest slot */
    double arrived_at;
    double reordering;
} ack_fields;

/* Writes the frame's header and those fields, before runs of that size. */
void write_ack(uint8_t *at, ack_fields ack, size_t runs_size, double now);

enum { MAX_COALESCED = 64 }; /* then Python reads one */

/* What an ACK's clocks say, in ticks. */
typedef struct {
    int16_t round_trip;
    int16_t transit; /* with the clocks' unknown offset */
} delay_sample;

/* Keeps only the newest of the ACKs that show nothing missing, and a round trip as foreseen. A later
   one says all that an earlier one does, but for its delays. It starts zeroed, and then keeps none. */
typedef struct {
    bool is_on;
    uint8_t path;
    uint8_t serial;
    double shortest_round_trip;
    double longest_round_trip;

    int64_t end;    /* the slot after those that are confirmed */
    double came_at; /* when the last answer came */
    uint8_t newest[ACK_SIZE];
    size_t count;
    delay_sample delays[MAX_COALESCED];
} ack_coalescer;

/* Returns whether it kept the ACK that came by that path. After any other it keeps no more, so
   the one that it has is always the older. */
bool coalesce_ack(ack_coalescer *acks, size_t path, span body, double now);

#endif

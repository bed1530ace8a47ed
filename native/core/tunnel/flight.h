/* The record of what has been put on a path: data, retransmissions, repair and probes alike.

   It replays them through a rate that the caller sets. Sizes count IP and UDP headers. */
#ifndef FECTUNNEL_FLIGHT_H
#define FECTUNNEL_FLIGHT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The path's totals just after some packets left. */
typedef struct {
    double time;
    int64_t end; /* the next slot */
    double size;
    double repair;
} mark;

typedef struct {
    mark after;
    double size; /* of this batch alone */
} flight_row;

typedef struct {
    flight_row *rows; /* in use from `first` to before `end`, and never none */
    size_t first;
    size_t end;
    size_t capacity;
    size_t max_rows;

    mark heard; /* the newest slot that is known to have arrived, and when it left the queue */
    double last_slot_at;
    double rate;       /* bytes a second, or 0 if unknown */
    double free_at;    /* when all that has been sent will have left the link's queue */
    double limit;      /* of repair and all else, in bytes a second, or 0 */
    double paid_until; /* when all that has been sent will have been earned at that rate */
} flight;

/* Some bytes, and the seconds for which they kept the link busy. */
typedef struct {
    double size;
    double time;
    double in_slots; /* of `size`: the fate of other packets is not told */
} busy_spell;

/* Returns false if memory ran out. `max_rows` must be at least 2. */
bool flight_init(flight *sent, mark start, size_t max_rows);
void flight_free(flight *sent);

/* Forgets all, and goes on from these totals. */
void flight_restart(flight *sent, mark start);

/* Takes the totals after a batch. When it has no room, it forgets the oldest. */
void flight_add(flight *sent, mark totals);

/* No earlier slot will be asked for. */
void flight_forget(flight *sent, int64_t slot);

/* Finds the totals just after a slot left, unless it is forgotten or yet to leave. */
bool flight_after(const flight *sent, int64_t slot, mark *found);

/* Returns a slot's share of the bytes of its batch, or 0 if it is not in flight. */
double flight_size_of(const flight *sent, int64_t slot);

/* Returns the slot after those that had left by then. */
int64_t flight_end_at(const flight *sent, double time);

/* Returns the first slot from this one on that followed a pause in which a link of that rate could
   have sent it, or else the next slot. No queue or policer of that rate can have dropped it. */
int64_t flight_next_spaced(const flight *sent, int64_t slot, double rate);

/* Takes a slot's totals, with the time when it left the link's queue. Returns the busiest of the
   spells that end with it and begin after the slot that was last heard of. */
busy_spell flight_hear(flight *sent, mark left);

/* Takes the answer to a ping that left then: all before it have left the link's queue too. */
void flight_hear_ping(flight *sent, double time);

/* Replays what is in flight through a new rate. */
void flight_set_rate(flight *sent, double rate);

#endif

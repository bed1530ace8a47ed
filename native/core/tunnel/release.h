/* Hands each datagram to the application at most once, in order if that was asked for.

   Datagrams are numbered. Everything below `next` has been delivered or given up; what is known
   of later ones is in a ring. A false result means that memory ran out. */
#ifndef FECTUNNEL_RELEASE_H
#define FECTUNNEL_RELEASE_H

#include "counters.h"
#include "expiries.h"
#include "reassembly.h"

/* To tell late datagrams from duplicates. An older one is dropped as late. */
enum { REMEMBERED_DATAGRAMS = 8192 }; /* about WireGuard's own window */

/* Which earlier datagrams one waits for, if release is ordered */
typedef enum {
    STRICT,
    LOOSE, /* those that are on their way, but not for repair */
    AT_ONCE,
} ordering;

typedef struct {
    bool arrived;
    bool is_loose;
    uint32_t flow;
    uint8_t *held; /* the datagram, while it waits */
    size_t size;
    partial *pieces;
} release_entry;

typedef struct {
    counters *counts;
    batch *deliveries; /* tagged by flow */
    bool ordered;
    bool paced; /* as well as ordered: each datagram waits for its own time */
    int64_t next;
    int64_t loose_next; /* a loose datagram waits for none below this */
    size_t max_held;
    size_t max_held_bytes;

    release_entry *ring;
    uint64_t *in_use; /* a bit for each entry of the ring */
    size_t ring_size;
    int64_t used_end; /* no entry from here on is in use */
    size_t held_bytes;
    size_t partial_bytes;
    expiry_heap expiries;
    double overtime_until; /* for which a datagram that was late already may be waiting */
    uint64_t given_up[REMEMBERED_DATAGRAMS / 64]; /* a ring of bits for those below `next` */
    uint64_t lost;
} release_queue;

/* Paced release lets a datagram go only at its expiry. Those that were held just for a gap have
   none, so a change to it makes them due at once. */
void release_set_order(release_queue *queue, bool ordered, bool paced);

bool release_wants(const release_queue *queue, int64_t number);
/* Whether it is known to have arrived. Of one that is too old, nothing is known. */
bool release_has_had(const release_queue *queue, int64_t number);
double release_wake_at(const release_queue *queue);

/* Returns the entry of a wanted datagram, giving up on older ones if it is too far ahead. */
release_entry *release_entry_for(release_queue *queue, int64_t number);
void release_drop_pieces(release_queue *queue, release_entry *entry);

/* Takes a wanted datagram. Those before it are not waited for beyond `time`, at which it
   leaves if release is paced. */
bool release_add(release_queue *queue, int64_t number, uint32_t flow, span datagram, double time,
                 ordering order);

/* Learns that only repair can bring what is missing below `end`. Loose datagrams go ahead of it. */
void release_loosen(release_queue *queue, int64_t end);

/* Delivers a datagram out of order, if it is known to have been given up. Says whether it did. */
bool release_late(release_queue *queue, int64_t number, uint32_t flow, span datagram);

/* Learns that every datagram below `number` has been sent. */
bool release_expect(release_queue *queue, int64_t number, double time);
void release_expire(release_queue *queue, double now);

/* Frees the memory of a queue that holds nothing. */
void release_shrink(release_queue *queue);
void release_free(release_queue *queue);

#endif

/* The receiving half of a connection: sealed packets in; datagrams and events out. */
#ifndef FECTUNNEL_READER_H
#define FECTUNNEL_READER_H

#include "acks.h"
#include "cipher.h"
#include "decoder.h"
#include "frames.h"
#include "intake.h"
#include "outflow.h"
#include "unmixing.h"

enum { MAX_SESSIONS = 3, MAX_DECODERS = 4 }; /* the least recently used decoder makes way */

/* Below these, an event is a frame of that type, with the size of its packet as the value. */
typedef enum {
    EVENT_FOREIGN = 256, /* a packet that is not of this connection */
    EVENT_MOVED,         /* a path's newest packet came from another path's address, or a new one */
    EVENT_ARRIVED,       /* a slot, for the first time since the path was last described */
    EVENT_URGENT,        /* the same for a gap, a copy or a repair */
    EVENT_OVERTAKEN,     /* a slot came this many seconds after later ones, which is news */
    EVENT_HOLDING,       /* the release queue wants to be woken earlier: at this time */
} event_kind;

typedef struct {
    void (*on_event)(void *context, unsigned kind, size_t path, double value, span bytes);
    /* Fills in a code and returns true, or counts the reason why not. */
    bool (*find_code)(void *context, uint32_t word, double now, stream_code *code);
    void *context;
} reader_hooks;

/* Keeps one connection's repairs from taking the CPU from the others. Each slot earns some effort,
   so fast honest streams never run short. The cost is known only afterwards, so there is debt. */
typedef struct {
    double per_slot;
    double per_second;
    double reserve;
    double spent;
    double settled_at;
} effort_budget;

typedef struct {
    size_t number;
    arrivals slots;
    arrivals controls;
    arrivals settled; /* slots whose source has come in any way */
    uint32_t clock;   /* of the newest slot */
    double clock_at;  /* when that arrived */
    int64_t front;    /* its first datagram: the path has no earlier one still to bring */
    traffic received; /* authentic packets of every kind */
    traffic received_to_clock; /* the same, up to the newest slot */
    size_t largest_packet;
    double heard_at;
    bool told_arrival;
    bool told_urgent;

    double keeps_until; /* sources are kept only while there is loss or window repair */
    source_store known;
    unmixer *unmixer;

    batch parts; /* raw bytes: a frame's body so far */
    int64_t next_part;
} receiving_path;

typedef struct {
    size_t path;
    uint32_t word;
    stream_decoder *decoder;
} running_decoder;

/* Starts zeroed, but for the fields up to `in`. */
typedef struct {
    counters *counts;
    reader_hooks hooks;
    size_t max_slot_gaps;
    size_t max_control_gaps;
    store_limits store_limits;
    effort_budget budget;
    bool has_copies; /* the features that both ends have */
    bool has_mixes;
    size_t path_count;
    intake in;

    struct {
        uint32_t id;
        cipher *key;
    } sessions[MAX_SESSIONS];
    outflow outflow;
    ack_coalescer acks;
    double longest_overtaking;
    int64_t gap_front; /* the furthest `front` that has followed a gap in its path's slots */
    bool failed; /* memory ran out */
    receiving_path *paths[MAX_PATHS];
    running_decoder decoders[MAX_DECODERS]; /* most recently used first */
} reader;

/* `packets` are records from one address, which is known as that of the paths in the bit mask. */
void reader_read(reader *in, span packets, uint32_t paths_at_address, double now,
                 batch *deliveries);

/* Gives up on the gaps whose time has passed. */
void reader_expire(reader *in, double now, batch *deliveries);

/* When `reader_expire` is next due. */
double reader_wake_at(const reader *in);

/* Makes the path if it is new. Returns NULL if memory ran out. */
receiving_path *reader_path(reader *in, size_t number);

/* Call now and then: counts and forgets old gaps, and frees what a silent peer no longer needs. */
void reader_rest(reader *in, double now);
void reader_free(reader *in);

/* recovery.c: every way but its own slot by which a source can come. */
outcome recover_by_code(reader *in, receiving_path *path, uint32_t word, int64_t slot, span coded,
                        double now);
outcome recover_by_frame(reader *in, frame found, double now);

/* Takes the source of a slot that `settled` lacks, and whatever that lets window repair solve. */
outcome settle_source(reader *in, receiving_path *path, int64_t slot, span source, bool repaired,
                      double now);

/* Tells of the first gap, copy or repair since the path was last described. */
void tell_urgent(reader *in, receiving_path *path);
void keep_sources(const reader *in, receiving_path *path, double now);
void free_decoders(reader *in);
void forget_sources(receiving_path *path);

#endif

/* The sending half of a connection: datagrams and frames in, sealed packets out. */
#ifndef FECTUNNEL_WRITER_H
#define FECTUNNEL_WRITER_H

#include "cipher.h"
#include "counters.h"
#include "encoder.h"
#include "store.h"

typedef struct {
    uint32_t word;
    stream_encoder *encoder; /* NULL for no code */
    int64_t end;             /* of a drain: the slot before this carries its last parity */
} running_code;

typedef struct {
    size_t number;
    size_t packet_size; /* the largest UDP payload */
    size_t capacity;    /* the largest source, but for a lone datagram under no code */
    size_t ip_overhead;
    running_code code;
    running_code drains[MAX_DRAINS];
    source_store sent;

    int64_t next_slot;
    int64_t next_control;
    int64_t data_end; /* the slot after the last one with data */
    double last_data_at;
    size_t largest_packet;
    int64_t largest_end; /* the slot after that packet */
    uint64_t mixes;

    /* Batches within a step of the first count as one burst: a video frame, however it is read. */
    uint64_t bursts;
    double burst_at;
    double busy_time; /* between bursts, with a silence counted as one deadline at most */
    uint64_t data_slots;
    uint64_t datagrams;
    uint64_t datagram_bytes;
    uint64_t application_bytes;
    uint64_t repair_bytes;
    uint64_t wire_bytes; /* with IP and UDP headers, as the two before */
} sending_path;

/* Starts zeroed, but for `counts` and `store_limits`. */
typedef struct {
    counters *counts;
    store_limits store_limits;
    cipher *key;
    uint32_t session;
    double deadline;
    bool keeps_sources;
    uint64_t short_until; /* the peer can tell datagram numbers below this from their low bits */
    uint64_t next_datagram;
    double last_data_at;
    sending_path *paths[MAX_PATHS];
} writer;

/* Datagrams of one flow. */
typedef struct {
    uint32_t flow;
    span records;
    size_t count;
} run;

static inline traffic measure_runs(const run *runs, size_t run_count)
{
    traffic total = {0};
    for (size_t at = 0; at < run_count; at++) {
        total.packets += runs[at].count;
        total.size += runs[at].records.size - runs[at].count * sizeof(record_header);
    }
    return total;
}

/* Makes the path if it is new. Returns NULL if memory ran out. */
sending_path *writer_path(writer *out, size_t number);

/* Sends under a new code, or none if `code` is NULL, which it takes over. A code that is draining
   resumes. The old code drains until the slot `drain_end`; 0 gives up all parity that is owed. */
coding_status path_change_code(sending_path *path, uint32_t word, const stream_code *code,
                               int64_t drain_end);

/* These three append to `packets`, and set its `failed` if they cannot. `frames` are records of
   one frame each. They ride in the slots where there is room, and otherwise follow them. */
void write_datagrams(writer *out, sending_path *path, const run *runs, size_t run_count,
                     span frames, double now, batch *packets);
void write_fillers(writer *out, sending_path *path, size_t count, double now, batch *packets);
void write_controls(writer *out, sending_path *path, span frames, batch *packets);

/* Seals a packet in place: `size` bytes of text start at HEADER_SIZE, and the tag follows them. */
bool seal_packet(writer *out, sending_path *path, uint32_t kind, uint8_t *packet, size_t size);

void count_repair_bytes(writer *out, sending_path *path, size_t size);

/* Frees the sources of the paths that have carried no data for a deadline. */
void writer_rest(writer *out, double now);
void writer_free(writer *out);

#endif

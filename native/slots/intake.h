/* Takes authentic slots apart: parity goes to the decoders, datagrams to the release queue. */
#ifndef FECTUNNEL_INTAKE_H
#define FECTUNNEL_INTAKE_H

#include "release.h"

typedef struct {
    uint64_t index; /* of the slot that came after it */
    double time;
} seen_gap;

typedef struct {
    release_queue release;
    datagram_limits limits;
    size_t max_partial_bytes;

    /* Seconds from when a datagram was due */
    double deadline; /* after which a repair is late */
    double hold;     /* for which it waits for earlier ones */
    double patience; /* the same in immediate mode, where waiting delays nothing */
    double pause_step;

    /* The newest slot's clock, and when it arrived, place the sender's times on our clock. */
    unsigned int clock;
    double clock_at;
    seen_gap gaps[REMEMBERED_LOSSES];
    size_t gap_count;

    PyObject *find_decoder;
    PyObject *decoder; /* the last one found, for `decoder_word` */
    uint32_t decoder_word;
    char skips_parity;
    unsigned long long effort, slots, largest_packet;

    traffic data;
    traffic parity;
    uint64_t repaired;
} intake;

/* `ahead` is how many slots this one skips, or negative if it was overtaken. A slot that breaks
   the protocol is counted; false means that a Python exception is set. */
bool intake_take(intake *in, uint64_t index, PyObject *slot, int64_t ahead, double now);

/* Adds what has been counted here to the Stats object. */
bool intake_publish(intake *in);

#endif

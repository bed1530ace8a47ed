/* An honest sender, whose every decision comes from the fuzzer. It keeps the rules that Python
   keeps for the writer, and checks the size and the nonce of each packet. */
#ifndef FECTUNNEL_FUZZ_SENDER_H
#define FECTUNNEL_FUZZ_SENDER_H

#include "copies.h"
#include "stand_ins.h"

enum {
    PATHS = 3,
    MAX_DATAGRAMS = 512,
    FLOW_STEP = RESERVED_FLOWS / MAX_DATAGRAMS - 1, /* a datagram's flow tells which it is */
};

typedef struct {
    cipher key; /* first, so that the cipher can find the rest */
    writer out;
    counters counts;
    input *from;
    double now;
    size_t work;

    size_t datagram_count;
    size_t sizes[MAX_DATAGRAMS]; /* the bytes are noise(index) */
    batch frames;                /* that wait for a packet */
    batch packets;               /* all that were ever sent */
    batch nonces;
} sender;

void start_sender(sender *peer, input *from);

/* The last of them has the highest number that a path can have. */
size_t path_number(size_t index);

void send_datagrams(sender *peer, size_t index);
void send_fillers(sender *peer, size_t index);
void send_frames(sender *peer, size_t index);
void add_copies(sender *peer, size_t index, const timetable *times);
void add_timed_copies(sender *peer, size_t index);
void add_mixes(sender *peer, size_t index, bool may_forget);
void add_other_frame(sender *peer);
void change_code(sender *peer, size_t index);
void change_packet_size(sender *peer, size_t index);

/* Checks that no nonce came twice, and frees everything. */
void end_sender(sender *peer);

#endif

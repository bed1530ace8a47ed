/* Writes the text of packets that are nearly right, which random bytes seldom are. */
#ifndef FECTUNNEL_FUZZ_FORGERY_H
#define FECTUNNEL_FUZZ_FORGERY_H

#include "stand_ins.h"

/* What does not fit is left out. */
typedef struct {
    size_t size;
    uint8_t bytes[MAX_PACKET];
} text;

/* It looks at the reader, to choose numbers near those that are expected. */
typedef struct {
    input *from;
    const reader *in;
    double now;
    int64_t datagram; /* the last number used */
    int64_t named;    /* the same for a slot in a frame */
    uint16_t mixes;
    uint32_t words[MAX_DECODERS + 1];
} forger;

/* Mostly 0 or a few either way, sometimes up to 2^31. */
int64_t take_move(input *from);
size_t take_path(input *from);

void forge_raw(forger *peer, text *out);
void forge_full_slot(forger *peer, text *out);
void forge_short_slot(forger *peer, text *out);
void forge_frames(forger *peer, text *out);

#endif

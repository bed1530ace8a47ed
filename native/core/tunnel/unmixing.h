/* The decoder of window repair: equations in missing sources, kept in reduced echelon form. */
#ifndef FECTUNNEL_UNMIXING_H
#define FECTUNNEL_UNMIXING_H

#include "arrivals.h"
#include "mixing.h"

/* Unsolved mixes of one path, and the slots that each may lack. The oldest mix makes way. */
enum { MAX_UNKNOWNS = 128, MAX_EQUATIONS = 256 };

typedef struct mix_equation mix_equation;

/* Starts zeroed. What cannot be kept, for its size or for want of memory, only goes unrepaired. */
typedef struct {
    mix_equation *equations[MAX_EQUATIONS]; /* oldest first */
    size_t count;
    /* Bytes of mixes, less those of the sources solved. True mixes never run short: each source
       needs a mix of its own that is as long. False ones could make long sources from nothing. */
    size_t unspent;
    uint64_t effort; /* as the stream decoder's */
} unmixer;

/* `settled` says which slots are no longer missing, and `known` holds their sources. */
void unmixer_add(unmixer *system, const mix_window *window, span sum, const arrivals *settled,
                 const source_store *known);

/* Tells it a source that came some other way. */
void unmixer_substitute(unmixer *system, int64_t slot, span source);

/* Removes one solved source, and copies it to `source`, which has room for MAX_PACKET bytes.
   Returns false if there is none. A size above MAX_PACKET means that the sums were nonsense. */
bool unmixer_take(unmixer *system, int64_t *slot, uint8_t *source, size_t *size);

/* Forgets the equations about slots before `slot`. */
void unmixer_forget(unmixer *system, int64_t slot);

#endif

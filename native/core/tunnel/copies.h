/* Copies of the sources that the peer has not confirmed, by a timetable that the caller sets. */
#ifndef FECTUNNEL_COPIES_H
#define FECTUNNEL_COPIES_H

#include "writer.h"

/* Ages count from when the source first left. Infinity means never. */
typedef struct {
    int64_t confirmed_end; /* an unsettled slot below this is missing, and is copied at once... */
    double missing_before; /* ...if it left before this time; any other is just unheard of */
    double unheard_age;    /* for the first copy of one that is unheard of... */
    double unheard_from;   /* ...but not before this time */
    double interval;       /* between copies */
    double last_age;       /* for a last copy of a source that is missing or has had a copy */
    double blind_age;      /* the same for any source */
    double least_interval; /* a repeat nearer than this to the last copy is put off until then */
    double late_age;       /* after which a copy is of no use */
    size_t max_copies;     /* before the last */
    double allowance;      /* bytes of frames; the last copy may overdraw it */
} timetable;

/* `runs` are two-byte lengths going back from `end`: settled, missing, settled... After an even
   number of them, all older slots are settled too. */
void settle_sources(sending_path *path, int64_t end, span runs);

/* Appends the COPY frames that are due, and returns when the next will be. A source that has had
   a copy goes to `further`, which may be the same batch. */
double make_copies(writer *out, sending_path *path, const timetable *times, double now,
                   batch *first, batch *further);

#endif

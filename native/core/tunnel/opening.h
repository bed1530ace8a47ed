/* Takes the text of an authentic packet apart. */
#ifndef FECTUNNEL_OPENING_H
#define FECTUNNEL_OPENING_H

#include "reader.h"

/* One authentic packet. The byte before its text may be written too. */
typedef struct {
    reader *in;
    receiving_path *path;
    int64_t number;
    bool is_newest;
    bool follows_gap;
    uint8_t *text;
    size_t size;
    double now;
} opened;

outcome open_slot(const opened *packet);
outcome open_control(const opened *packet);

#endif

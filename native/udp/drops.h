/* Why datagrams are dropped, and counting them without calling into Python. */
#ifndef FECTUNNEL_UDP_DROPS_H
#define FECTUNNEL_UDP_DROPS_H

#include "platform.h"

typedef enum {
    DROP_SEND_BUFFER_FULL,
    DROP_TOO_BIG,
    DROP_UNREACHABLE,
    DROP_SEND_ERROR,
    DROP_TRUNCATED,
    DROP_STALE,
    DROP_KERNEL,
    DROP_REASON_COUNT,
} DropReason;

/* The drops of one call. */
typedef struct {
    size_t count[DROP_REASON_COUNT];
} Tally;

DropReason drop_reason_for(int error);

/* A new tuple of every reason's name. */
PyObject *drop_reason_names(void);

/* Adds the tally to a Counter, which may run Python code. False with an exception set. */
bool tally_report(const Tally *tally, PyObject *counter);

#endif

/* Why datagrams are dropped, and their counts. */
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

typedef struct {
    size_t count[DROP_REASON_COUNT];
} Tally;

DropReason drop_reason_for(int error);

extern const char *const DROP_NAMES[DROP_REASON_COUNT];

#endif

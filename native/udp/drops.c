#include "drops.h"

const char *const DROP_NAMES[DROP_REASON_COUNT] = {
    [DROP_SEND_BUFFER_FULL] = "send_buffer_full",
    [DROP_TOO_BIG] = "too_big",
    [DROP_UNREACHABLE] = "unreachable",
    [DROP_SEND_ERROR] = "send_error",
    [DROP_TRUNCATED] = "truncated",
    [DROP_STALE] = "stale",
    [DROP_KERNEL] = "kernel",
};

DropReason drop_reason_for(int error) {
    switch (error) {
    case EAGAIN:
    case ENOBUFS:
        return DROP_SEND_BUFFER_FULL;
    case EMSGSIZE:
        return DROP_TOO_BIG;
    case ECONNREFUSED:
    case EHOSTUNREACH:
    case EHOSTDOWN:
    case ENETUNREACH:
    case ENETDOWN:
    case EADDRNOTAVAIL:
    case EACCES:      /* ICMPv6 "administratively prohibited", or a prohibit route. */
    case ENOPROTOOPT: /* ICMP "protocol unreachable". */
        return DROP_UNREACHABLE;
    default:
        return DROP_SEND_ERROR;
    }
}

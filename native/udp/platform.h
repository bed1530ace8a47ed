/* System headers, and what differs between systems. Include this first. */
#ifndef FECTUNNEL_UDP_PLATFORM_H
#define FECTUNNEL_UDP_PLATFORM_H

#define __APPLE_USE_RFC_3542 /* macOS hides IPV6_PKTINFO without it. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif

#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>

#ifdef __linux__
#define HAVE_BATCHING 1
typedef struct mmsghdr Message;

/* Older C libraries lack these. Whether the kernel has them is asked at run time. */
#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif
#ifndef UDP_GRO
#define UDP_GRO 104
#endif
#ifndef SO_MEMINFO
#define SO_MEMINFO 55
#endif

#else
#define HAVE_BATCHING 0
typedef struct {
    struct msghdr msg_hdr;
    unsigned int msg_len;
} Message;
#endif

typedef union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
} SocketAddress;

/* Room for a timestamp, a segment size and the local address in both families. */
typedef struct {
    _Alignas(struct cmsghdr) unsigned char bytes[160];
} Control;

static inline struct cmsghdr *next_control(struct msghdr *header, struct cmsghdr *control) {
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wsign-compare" /* in musl's macro */
    return CMSG_NXTHDR(header, control);
#pragma GCC diagnostic pop
}

#endif

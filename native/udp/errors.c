/* What the kernel tells of datagrams that it dropped, or that came to nothing. */
#include "endpoint.h"

#ifdef __linux__

/* From Linux's ABI. Its headers do not come with musl. */
enum { MEMINFO_DROPS = 8, ORIGIN_ICMP = 2, ORIGIN_ICMP6 = 3 };
typedef struct {
    uint32_t error;
    uint8_t origin;
} ErrorHead; /* The start of a sock_extended_err. */

enum { MAX_TAKEN = 4096 };

/*
 * Without this option a send succeeds though the interface's queue drops the packet. Only
 * connected sockets can have it: on a shared one, an ICMP error about one peer would fail a send
 * to another, and uvloop would stop reading.
 */
void enable_errors(Endpoint *endpoint) {
    int on = 1;
    bool is_set = setsockopt(endpoint->fd, IPPROTO_IP, IP_RECVERR, &on, sizeof on) == 0;
    if (is_set && endpoint->family == AF_INET6) {
        setsockopt(endpoint->fd, IPPROTO_IPV6, IPV6_RECVERR, &on, sizeof on);
    }
    endpoint->queues_errors = is_set;
}

static void count_error(Endpoint *endpoint, const struct cmsghdr *control) {
    if ((control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_RECVERR) ||
        (control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == IPV6_RECVERR)) {
        ErrorHead head;
        memcpy(&head, CMSG_DATA(control), sizeof head);
        /* The others are of sends that failed, and were counted then. */
        if (head.origin == ORIGIN_ICMP || head.origin == ORIGIN_ICMP6) {
            endpoint->drops.count[drop_reason_for((int)head.error)]++;
        }
    }
}

/* Empties the queue of errors. Until then the socket polls as ready. */
void take_errors(Endpoint *endpoint) {
    for (int taken = 0; endpoint->queues_errors && taken < MAX_TAKEN; taken++) {
        Control controls;
        struct msghdr header = {.msg_control = &controls, .msg_controllen = sizeof controls};
        if (recvmsg(endpoint->fd, &header, MSG_ERRQUEUE | MSG_DONTWAIT) < 0) {
            break;
        }
        struct cmsghdr *control = CMSG_FIRSTHDR(&header);
        while (control != NULL) {
            count_error(endpoint, control);
            control = next_control(&header, control);
        }
    }
}

void tally_kernel_drops(Endpoint *endpoint) {
    uint32_t info[MEMINFO_DROPS + 1];
    socklen_t size = sizeof info;
    if (getsockopt(endpoint->fd, SOL_SOCKET, SO_MEMINFO, info, &size) == 0 && size == sizeof info) {
        uint32_t total = info[MEMINFO_DROPS];
        endpoint->drops.count[DROP_KERNEL] += (uint32_t)(total - endpoint->kernel_drops_seen);
        endpoint->kernel_drops_seen = total;
    }
}

#else

void enable_errors(Endpoint *endpoint) {
    (void)endpoint;
}

void take_errors(Endpoint *endpoint) {
    (void)endpoint;
}

void tally_kernel_drops(Endpoint *endpoint) {
    (void)endpoint;
}

#endif

/* For a call that failed because of an earlier datagram. */
void note_icmp_error(Endpoint *endpoint, int error) {
    if (endpoint->queues_errors) {
        take_errors(endpoint);
    } else {
        endpoint->drops.count[drop_reason_for(error)]++;
    }
}

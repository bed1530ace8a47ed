/* Socket options. They are set here because their numbers vary by system and processor. */
#include "endpoint.h"

enum { BUFFER_BYTES = 4 << 20 };

static bool set_option(const Endpoint *endpoint, int level, int name, int value) {
    return setsockopt(endpoint->fd, level, name, &value, sizeof value) == 0;
}

/* A dual-stack socket on Linux takes its IPv4 behaviour from the IPv4 option; macOS refuses it. */
static bool set_ip_option(const Endpoint *endpoint, int v4_name, int v6_name, int value) {
    bool v4_set = set_option(endpoint, IPPROTO_IP, v4_name, value);
    if (endpoint->family == AF_INET) {
        return v4_set;
    }
    return set_option(endpoint, IPPROTO_IPV6, v6_name, value);
}

void enlarge_buffers(const Endpoint *endpoint) {
#ifdef __linux__
    /* With CAP_NET_ADMIN these pass the system's limit, to which the plain ones are clamped. */
    if (set_option(endpoint, SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES) &&
        set_option(endpoint, SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_BYTES)) {
        return;
    }
#endif
    set_option(endpoint, SOL_SOCKET, SO_RCVBUF, BUFFER_BYTES);
    set_option(endpoint, SOL_SOCKET, SO_SNDBUF, BUFFER_BYTES);
}

void enable_offload(Endpoint *endpoint) {
#if HAVE_BATCHING
    /* Ask first: a kernel without GSO ignores the control message and sends one huge datagram. */
    endpoint->gso = set_option(endpoint, IPPROTO_UDP, UDP_SEGMENT, 0);
    set_option(endpoint, IPPROTO_UDP, UDP_GRO, 1);
#else
    endpoint->gso = false;
#endif
}

bool enable_timestamps(const Endpoint *endpoint) {
    return set_option(endpoint, SOL_SOCKET, SO_TIMESTAMP, 1);
}

bool enable_local_addresses(const Endpoint *endpoint) {
    return set_ip_option(endpoint, IP_PKTINFO, IPV6_RECVPKTINFO, 1);
}

bool forbid_fragments(const Endpoint *endpoint) {
#ifdef __linux__
    /* PROBE also ignores the path MTU learnt from ICMP, which anyone can forge. */
    _Static_assert(IP_PMTUDISC_PROBE == IPV6_PMTUDISC_PROBE, "one value serves both families");
    return set_ip_option(endpoint, IP_MTU_DISCOVER, IPV6_MTU_DISCOVER, IP_PMTUDISC_PROBE);
#else
    return set_ip_option(endpoint, IP_DONTFRAG, IPV6_DONTFRAG, 1);
#endif
}

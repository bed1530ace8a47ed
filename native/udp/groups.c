/* Multicast membership. The requests of RFC 3678 are laid out differently on each system. */
#include "endpoint.h"

static void put_address(struct sockaddr_storage *field, const Address *address, int family) {
    SocketAddress peer;
    socklen_t size = address_get_peer(address, family, &peer);
#ifdef __APPLE__
    peer.any.sa_len = (uint8_t)size;
#endif
    memcpy(field, &peer, size);
}

bool join_group(const Endpoint *endpoint, const Address *group, const Address *source,
                uint32_t interface) {
    int fd = endpoint->fd;
    int level = endpoint->family == AF_INET ? IPPROTO_IP : IPPROTO_IPV6;
#ifdef IP_MULTICAST_ALL
    /* Or the group's traffic would also come from interfaces that others joined on. */
    int off = 0;
    setsockopt(fd, IPPROTO_IP, IP_MULTICAST_ALL, &off, sizeof off);
#endif
    if (source != NULL) {
        struct group_source_req request = {.gsr_interface = interface};
        put_address(&request.gsr_group, group, endpoint->family);
        put_address(&request.gsr_source, source, endpoint->family);
        return setsockopt(fd, level, MCAST_JOIN_SOURCE_GROUP, &request, sizeof request) == 0;
    }
    if (interface == 0 && endpoint->family == AF_INET) {
        /* On macOS only this request asks the routing table, and only the others take an index. */
        SocketAddress peer;
        address_get_peer(group, AF_INET, &peer);
        struct ip_mreq request = {.imr_multiaddr = peer.v4.sin_addr};
        return setsockopt(fd, level, IP_ADD_MEMBERSHIP, &request, sizeof request) == 0;
    }
    struct group_req request = {.gr_interface = interface};
    put_address(&request.gr_group, group, endpoint->family);
    return setsockopt(fd, level, MCAST_JOIN_GROUP, &request, sizeof request) == 0;
}

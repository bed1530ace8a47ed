#include "address.h"

static const uint8_t V4_MAPPED_PREFIX[12] = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff};

static bool is_v4(const uint8_t ip[16]) {
    return memcmp(ip, V4_MAPPED_PREFIX, sizeof V4_MAPPED_PREFIX) == 0;
}

static void put_v4(uint8_t ip[16], struct in_addr v4) {
    memcpy(ip, V4_MAPPED_PREFIX, sizeof V4_MAPPED_PREFIX);
    memcpy(ip + sizeof V4_MAPPED_PREFIX, &v4, sizeof v4);
}

static struct in_addr get_v4(const uint8_t ip[16]) {
    struct in_addr v4;
    memcpy(&v4, ip + sizeof V4_MAPPED_PREFIX, sizeof v4);
    return v4;
}

static void put_scope(uint8_t field[4], uint32_t scope) {
    uint32_t ordered = htonl(scope);
    memcpy(field, &ordered, sizeof ordered);
}

static uint32_t get_scope(const uint8_t field[4]) {
    uint32_t ordered;
    memcpy(&ordered, field, sizeof ordered);
    return ntohl(ordered);
}

void address_set_peer(Address *address, const SocketAddress *peer) {
    if (peer->any.sa_family == AF_INET) {
        put_v4(address->peer, peer->v4.sin_addr);
        memcpy(address->port, &peer->v4.sin_port, sizeof address->port);
        put_scope(address->peer_scope, 0);
    } else {
        memcpy(address->peer, &peer->v6.sin6_addr, sizeof address->peer);
        memcpy(address->port, &peer->v6.sin6_port, sizeof address->port);
        put_scope(address->peer_scope, peer->v6.sin6_scope_id);
    }
}

static bool set_local_v4(Address *address, const struct cmsghdr *control) {
    struct in_pktinfo info;
    memcpy(&info, CMSG_DATA(control), sizeof info);
    /* ipi_spec_dst is an address of ours even for a broadcast, but macOS leaves it empty. */
    put_v4(address->local, info.ipi_spec_dst.s_addr ? info.ipi_spec_dst : info.ipi_addr);
    put_scope(address->local_scope, 0);
    return true;
}

static bool set_local_v6(Address *address, const struct cmsghdr *control) {
    struct in6_pktinfo info;
    memcpy(&info, CMSG_DATA(control), sizeof info);
    if (IN6_IS_ADDR_MULTICAST(&info.ipi6_addr)) {
        return false;
    }
#ifdef __linux__
    if (IN6_IS_ADDR_V4MAPPED(&info.ipi6_addr)) {
        return false; /* It may be a broadcast address. IP_PKTINFO comes too and is right. */
    }
#endif
    memcpy(address->local, &info.ipi6_addr, sizeof address->local);
    /* Naming the interface for any other address would break asymmetric routes. */
    put_scope(address->local_scope, IN6_IS_ADDR_LINKLOCAL(&info.ipi6_addr) ? info.ipi6_ifindex : 0);
    return true;
}

bool address_set_local(Address *address, const struct cmsghdr *control) {
    if (control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_PKTINFO) {
        return set_local_v4(address, control);
    }
    if (control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == IPV6_PKTINFO) {
        return set_local_v6(address, control);
    }
    return false;
}

socklen_t address_get_peer(const Address *address, int family, SocketAddress *peer) {
    memset(peer, 0, sizeof *peer);
    if (family == AF_INET && is_v4(address->peer)) {
        peer->v4.sin_family = AF_INET;
        peer->v4.sin_addr = get_v4(address->peer);
        memcpy(&peer->v4.sin_port, address->port, sizeof address->port);
        return sizeof peer->v4;
    }
    peer->v6.sin6_family = AF_INET6;
    peer->v6.sin6_scope_id = get_scope(address->peer_scope);
    memcpy(&peer->v6.sin6_addr, address->peer, sizeof address->peer);
    memcpy(&peer->v6.sin6_port, address->port, sizeof address->port);
    return sizeof peer->v6;
}

size_t address_get_local(const Address *address, int family, struct cmsghdr *control) {
    if (family == AF_INET) {
        struct in_pktinfo info = {.ipi_spec_dst = get_v4(address->local)};
        return put_control(control, IPPROTO_IP, IP_PKTINFO, &info, sizeof info);
    }
    struct in6_pktinfo info = {.ipi6_ifindex = get_scope(address->local_scope)};
    memcpy(&info.ipi6_addr, address->local, sizeof address->local);
    return put_control(control, IPPROTO_IPV6, IPV6_PKTINFO, &info, sizeof info);
}

size_t put_control(struct cmsghdr *control, int level, int type, const void *value, size_t size) {
    memset(control, 0, CMSG_SPACE(size));
    control->cmsg_level = level;
    control->cmsg_type = type;
    control->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(control), value, size);
    return CMSG_SPACE(size);
}

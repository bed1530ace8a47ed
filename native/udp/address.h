/* The bytes of an Address, as net/addresses.py also reads and writes them. */
#ifndef FECTUNNEL_UDP_ADDRESS_H
#define FECTUNNEL_UDP_ADDRESS_H

#include "platform.h"

/* Numbers are in network order and IPv4 is held v4-mapped, so a peer has only one spelling. */
typedef struct {
    uint8_t peer[16];
    uint8_t port[2];
    uint8_t peer_scope[4];
    uint8_t local[16]; /* From here on only when received on a wildcard socket. */
    uint8_t local_scope[4];
} Address;

enum { PEER_ONLY_SIZE = 22, WITH_LOCAL_SIZE = 42 };
_Static_assert(sizeof(Address) == WITH_LOCAL_SIZE, "Address must have no padding");

void address_set_peer(Address *address, const SocketAddress *peer);

/* Takes the local address from a control message. False if it has none to answer from. */
bool address_set_local(Address *address, const struct cmsghdr *control);

/* Writes the peer as a socket of `family` wants it and returns the length. */
socklen_t address_get_peer(const Address *address, int family, SocketAddress *peer);

/* Writes the control message that sends from the local address and returns its space. */
size_t address_get_local(const Address *address, int family, struct cmsghdr *control);

/* Writes one control message and returns the space it takes. */
size_t put_control(struct cmsghdr *control, int level, int type, const void *value, size_t size);

#endif

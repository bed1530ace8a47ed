#include "kinds.h"

#include <stdlib.h>

#include "layout.h"

enum { STUN_HEADER_SIZE = 20, STUN_COOKIE = 0x2112a442, CHANNEL_HEADER_SIZE = 4 };

/* A transport message */
static bool is_wireguard(span datagram)
{
    return datagram.size >= WIREGUARD_OVERHEAD && read_big_endian(datagram.bytes, 4) == 4 << 24;
}

/* RFC 8489, section 5 */
static bool is_stun(span datagram)
{
    return datagram.size >= STUN_HEADER_SIZE && datagram.bytes[0] < 4 &&
           read_big_endian(datagram.bytes + 4, 4) == STUN_COOKIE &&
           read_big_endian(datagram.bytes + 2, 2) == datagram.size - STUN_HEADER_SIZE;
}

/* DTLS, RTP or RTCP, by the first byte, as in RFC 7983 */
static bool may_be_media(span datagram)
{
    uint8_t first = datagram.size > 0 ? datagram.bytes[0] : 0;
    return (first >= 20 && first < 64) || (first >= 128 && first < 192);
}

/* Returns what is inside TURN's ChannelData, which may be padded, or else the datagram itself. */
static span unwrapped(span datagram)
{
    if (datagram.size < CHANNEL_HEADER_SIZE || datagram.bytes[0] >> 6 != 1) {
        return datagram;
    }
    size_t room = datagram.size - CHANNEL_HEADER_SIZE;
    size_t size = read_big_endian(datagram.bytes + 2, 2);
    return size <= room && room - size < 4 ? (span){datagram.bytes + CHANNEL_HEADER_SIZE, size}
                                           : datagram;
}

datagram_kind classify(webrtc_flows *known, uint32_t flow, span datagram)
{
    span inner = unwrapped(datagram);
    uint8_t **bits = &known->routes[flow / FLOWS_A_ROUTE % ROUTE_COUNT];
    bool is_proof = is_stun(inner);
    if (is_proof && *bits == NULL) {
        *bits = calloc(FLOWS_A_ROUTE / 8, 1);
    }
    if (*bits != NULL) {
        uint8_t *byte = &(*bits)[flow % FLOWS_A_ROUTE / 8];
        uint8_t bit = (uint8_t)(1 << flow % 8);
        if (is_proof || ((*byte & bit) && may_be_media(inner))) {
            *byte |= bit;
            return WEBRTC;
        }
        *byte &= (uint8_t)~bit;
    }
    return is_wireguard(datagram) ? WIREGUARD : OTHER_KIND;
}

void webrtc_flows_free(webrtc_flows *known)
{
    for (size_t route = 0; route < ROUTE_COUNT; route++) {
        free(known->routes[route]);
    }
}

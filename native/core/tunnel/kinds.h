/* Tells what a datagram plainly is, so that the default release can suit its application. */
#ifndef FECTUNNEL_KINDS_H
#define FECTUNNEL_KINDS_H

#include "batch.h"

enum { WIREGUARD_OVERHEAD = 32, ROUTE_COUNT = 32, FLOWS_A_ROUTE = 65536 };

typedef enum { OTHER_KIND, WIREGUARD, WEBRTC } datagram_kind;

/* A bit for each flow that is WebRTC's. A route has its 8 KiB from its first such flow on. */
typedef struct {
    uint8_t *routes[ROUTE_COUNT];
} webrtc_flows;

/* A flow is WebRTC's from a STUN message on, until it carries what WebRTC never would. If memory
   runs out, it stays of no special kind. */
datagram_kind classify(webrtc_flows *known, uint32_t flow, span datagram);

void webrtc_flows_free(webrtc_flows *known);

#endif

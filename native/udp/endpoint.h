/* One non-blocking UDP socket. All of them share one area to receive into, so no two
   threads may call at once. */
#ifndef FECTUNNEL_UDP_ENDPOINT_H
#define FECTUNNEL_UDP_ENDPOINT_H

#include "address.h"
#include "batch.h"
#include "drops.h"

enum { BATCH_MESSAGES = 32 };

typedef struct {
    Tally drops;
    int fd; /* Borrowed; -1 once detached. */
    int family;
    uint32_t kernel_drops_seen;
    bool connected; /* Only connected sockets hear of ICMP errors. */
    bool queues_errors; /* The kernel keeps each of them, until take_errors. */
    bool last_read_was_empty;
    bool batching;  /* recvmmsg and sendmmsg. */
    bool gso;
    bool spares_gso; /* Joins datagrams only at rates that need it. */
    double rate_since;
    size_t recent_sends; /* Datagrams since then. */
    bool is_busy;
    size_t message_size;  /* The mean of the last batch. */
    double backlog_since; /* While every batch has been full; else 0. */
} Endpoint;

/* options.c. Those that return false leave the cause in errno. */
void enlarge_buffers(const Endpoint *endpoint);
void enable_offload(Endpoint *endpoint);
bool enable_timestamps(const Endpoint *endpoint);
bool enable_local_addresses(const Endpoint *endpoint);
bool forbid_fragments(const Endpoint *endpoint);

/* errors.c */
void enable_errors(Endpoint *endpoint);
void take_errors(Endpoint *endpoint);
void note_icmp_error(Endpoint *endpoint, int error);
void tally_kernel_drops(Endpoint *endpoint);

/* groups.c. `source` may be NULL, and `interface` 0. False leaves the cause in errno. */
bool join_group(const Endpoint *endpoint, const Address *group, const Address *source,
                uint32_t interface);

/* One batch. A datagram's tag is the place of its source. */
typedef struct {
    batch datagrams;
    size_t source_count;
    Address sources[BATCH_MESSAGES];
    size_t source_sizes[BATCH_MESSAGES];
} Received;

/* receive.c */
void endpoint_receive(Endpoint *endpoint, double max_age, double now, Received *received);
double steady_clock(void);

/* send.c. `to` is an Address, or empty for the connected peer. */
void endpoint_send(Endpoint *endpoint, span records, size_t count, span to);

#endif

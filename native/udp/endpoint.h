/* One non-blocking UDP socket. Every function here runs with the GIL held. */
#ifndef FECTUNNEL_UDP_ENDPOINT_H
#define FECTUNNEL_UDP_ENDPOINT_H

#include "drops.h"

typedef struct {
    PyObject_HEAD
    PyObject *drops;       /* The Counter. NULL until initialised. */
    PyObject *last_source; /* Handed out again while the source repeats: its hash is cached. */
    int fd;                /* Borrowed; -1 once detached. */
    int family;
    uint32_t kernel_drops_seen;
    bool connected; /* Only connected sockets hear of ICMP errors. */
    bool batching;  /* recvmmsg and sendmmsg. */
    bool gso;
    size_t message_size;  /* The mean of the last batch. */
    double backlog_since; /* While every batch has been full; else 0. */
} Endpoint;

/* options.c. Those that return false leave the cause in errno. */
void enlarge_buffers(const Endpoint *endpoint);
void enable_offload(Endpoint *endpoint);
bool enable_timestamps(const Endpoint *endpoint);
bool enable_local_addresses(const Endpoint *endpoint);
bool forbid_fragments(const Endpoint *endpoint);
void tally_kernel_drops(Endpoint *endpoint, Tally *tally);

/* receive.c. Returns a new list of (address, datagrams), or NULL with an exception set. */
PyObject *endpoint_receive(Endpoint *endpoint, double max_age, Tally *tally);

/* send.c. `to` is an Address or None. False with an exception set if an argument is wrong. */
bool endpoint_send(Endpoint *endpoint, PyObject *datagrams, PyObject *to, Tally *tally);

#endif

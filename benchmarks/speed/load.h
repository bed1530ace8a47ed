/* The load generator's parts: a source of self-checking datagrams, and the sink that checks them. */
#ifndef LOAD_H
#define LOAD_H

#define _GNU_SOURCE
#include <netinet/in.h>
#include <netinet/udp.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { BATCH = 64, LARGEST_DATAGRAM = 9000, MOST_DATAGRAMS = 1 << 30 };

typedef int64_t Nanoseconds;
#define MICROSECOND ((Nanoseconds)1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)

/* Starts every datagram. The rest is noise that `check` selects. */
typedef struct {
    uint64_t check;
    Nanoseconds sent_at;
    uint32_t run;
    uint32_t number;
} Header;

typedef struct {
    int fd;
    struct sockaddr_in to;
    bool offload;
    uint32_t flows;
    uint32_t entrances; /* consecutive addresses from that of `to`, which take turns */
    uint32_t run;
    uint32_t sent;
} Source;

typedef struct {
    int fd;
    uint32_t run;
    Nanoseconds deadline;
    uint32_t first_counted; /* numbers from here and below `end_counted` are the measured ones */
    uint32_t end_counted;
    uint32_t next_expected;
    uint64_t arrivals; /* of this run, measured or not */
    uint64_t delivered;
    uint64_t in_time;
    uint64_t wrong;
    uint64_t duplicates;
} Sink;

_Noreturn void fail(const char *what);
Nanoseconds read_clock(clockid_t clock);

void make_noise(void);
void write_payload(uint8_t *datagram, size_t size, Header header);
bool read_payload(const uint8_t *datagram, size_t size, Header *header);

void send_datagrams(Source *source, size_t count, size_t size);

/* Returns what has come on a socket to its senders. */
void echo(int fd);

void enlarge_buffer(int fd);
void open_sink(Sink *sink, bool offload);
void drain_sink(Sink *sink);
/* The delay in microseconds that this share of the delivered datagrams kept within. */
long delay_quantile(const Sink *sink, double share);

#endif

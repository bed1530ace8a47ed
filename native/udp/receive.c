/* Reads one batch and turns it into runs of datagrams by source. */
#include "endpoint.h"

#include <time.h>

enum {
    MESSAGE_BYTES = 65536 + 64, /* Not a power of two, or all messages would share cache sets. */
    MAX_READS = 512,            /* Enough to get past a socket buffer full of stale datagrams. */
    BATCH_BYTES = 128 << 10,    /* A batch and what is made of it should stay in the cache. */
    MAX_ERRORS = 4,             /* ICMP errors taken in one call. */
};

/* A socket that has had a backlog for this long is overloaded, and drops what is this old. */
static const double OVERLOAD_SECONDS = 0.25;

/* One area serves every socket. Its pages cost nothing until the kernel writes to them. */
static char payloads[BATCH_MESSAGES][MESSAGE_BYTES];
static Message messages[BATCH_MESSAGES];
static struct iovec vectors[BATCH_MESSAGES];
static SocketAddress sources[BATCH_MESSAGES];
static Control controls[BATCH_MESSAGES];
static int headers_used = BATCH_MESSAGES;

/* What the kernel said about one message. */
typedef struct {
    Address source;
    size_t source_size;
    size_t stride; /* GRO joined datagrams of this size; the last may be shorter. */
    double time;
} Arrival;

static void reset_used_headers(void) {
    for (int i = 0; i < headers_used; i++) {
        vectors[i] = (struct iovec){payloads[i], MESSAGE_BYTES};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &sources[i],
            .msg_namelen = sizeof sources[i],
            .msg_iov = &vectors[i],
            .msg_iovlen = 1,
            .msg_control = &controls[i],
            .msg_controllen = sizeof controls[i],
        };
    }
    headers_used = 0;
}

/* Fills more of the batch. False if that stopped at an error, which is then in errno. */
static bool read_messages(const Endpoint *endpoint, int wanted) {
#if HAVE_BATCHING
    if (endpoint->batching) {
        int count = recvmmsg(endpoint->fd, messages, (unsigned int)wanted, MSG_DONTWAIT, NULL);
        headers_used = count < 0 ? 0 : count;
        return count >= 0;
    }
#endif
    while (headers_used < wanted) {
        ssize_t size = recvmsg(endpoint->fd, &messages[headers_used].msg_hdr, MSG_DONTWAIT);
        if (size < 0) {
            return false;
        }
        messages[headers_used].msg_len = (unsigned int)size;
        headers_used++;
    }
    return true;
}

static int read_batch(Endpoint *endpoint, int wanted) {
    reset_used_headers();
    for (int errors = 0; errors < MAX_ERRORS; errors++) {
        if (read_messages(endpoint, wanted) || errno == EAGAIN) {
            break;
        }
        /* An ICMP error about an earlier send. Datagrams may be waiting behind it. */
        note_icmp_error(endpoint, errno);
    }
    /* An error that no call has reported would otherwise wake the reader for ever. */
    if (headers_used == 0 && endpoint->last_read_was_empty) {
        take_errors(endpoint);
    }
    endpoint->last_read_was_empty = headers_used == 0 && !endpoint->last_read_was_empty;
    return headers_used;
}

static double seconds(struct timeval time) {
    return (double)time.tv_sec + (double)time.tv_usec * 1e-6;
}

static double wall_clock(void) {
    struct timeval now;
    gettimeofday(&now, NULL);
    return seconds(now);
}

double steady_clock(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static void read_control(const struct cmsghdr *control, Arrival *arrival) {
    if (control->cmsg_level == SOL_SOCKET && control->cmsg_type == SCM_TIMESTAMP) {
        struct timeval time;
        memcpy(&time, CMSG_DATA(control), sizeof time);
        arrival->time = seconds(time);
#if HAVE_BATCHING
    } else if (control->cmsg_level == IPPROTO_UDP && control->cmsg_type == UDP_GRO) {
        int stride;
        memcpy(&stride, CMSG_DATA(control), sizeof stride);
        arrival->stride = stride > 0 ? (size_t)stride : arrival->stride;
#endif
    } else if (address_set_local(&arrival->source, control)) {
        arrival->source_size = WITH_LOCAL_SIZE;
    }
}

static void read_arrival(struct msghdr *header, Arrival *arrival) {
    address_set_peer(&arrival->source, header->msg_name);
    arrival->source_size = PEER_ONLY_SIZE;
    arrival->stride = MESSAGE_BYTES;
    arrival->time = HUGE_VAL;
    struct cmsghdr *control = CMSG_FIRSTHDR(header);
    while (control != NULL) {
        read_control(control, arrival);
        control = next_control(header, control);
    }
}

/* Returns the tag for a datagram: that of the one before it, if they share a source. */
static uint32_t tag_for(Received *received, const Arrival *arrival) {
    size_t count = received->source_count;
    if (count == 0 || received->source_sizes[count - 1] != arrival->source_size ||
        memcmp(&received->sources[count - 1], &arrival->source, arrival->source_size) != 0) {
        received->sources[count] = arrival->source;
        received->source_sizes[count] = arrival->source_size;
        received->source_count++;
    }
    return (uint32_t)received->source_count - 1;
}

/* An empty message is one empty datagram. */
static void append_datagrams(Received *received, const Arrival *arrival, span message) {
    uint32_t tag = tag_for(received, arrival);
    do {
        size_t length = message.size < arrival->stride ? message.size : arrival->stride;
        batch_append(&received->datagrams, tag, (span){consume(&message, length), length});
    } while (message.size > 0);
}

static void collect_batch(Endpoint *endpoint, int count, double oldest, Received *received) {
    /* Enough for the headers of the most datagrams that GRO joins, unless they are tiny. */
    size_t each = endpoint->message_size + endpoint->message_size / 16 + 2 * sizeof(record_header);
    batch_reserve(&received->datagrams, (size_t)count * each);
    for (int i = 0; i < count; i++) {
        if (messages[i].msg_hdr.msg_flags & (MSG_TRUNC | MSG_CTRUNC)) {
            endpoint->drops.count[DROP_TRUNCATED]++;
            continue;
        }
        size_t size = messages[i].msg_len;
        Arrival arrival;
        read_arrival(&messages[i].msg_hdr, &arrival);
        if (arrival.time < oldest) {
            endpoint->drops.count[DROP_STALE] += size == 0 ? 1 : 1 + (size - 1) / arrival.stride;
        } else {
            append_datagrams(received, &arrival, (span){(const uint8_t *)payloads[i], size});
        }
    }
}

static int messages_wanted(const Endpoint *endpoint) {
    size_t fitting = BATCH_BYTES / (endpoint->message_size + 1) + 1;
    return fitting < BATCH_MESSAGES ? (int)fitting : BATCH_MESSAGES;
}

static void note_batch(Endpoint *endpoint, int count, bool was_full, double now) {
    size_t bytes = 0;
    for (int i = 0; i < count; i++) {
        bytes += messages[i].msg_len;
    }
    endpoint->message_size = count > 0 ? bytes / (size_t)count : endpoint->message_size;
    if (!was_full) {
        endpoint->backlog_since = 0;
    } else if (endpoint->backlog_since == 0) {
        endpoint->backlog_since = now;
    }
}

static double oldest_to_keep(const Endpoint *endpoint, double max_age, double now) {
    if (max_age <= 0 && endpoint->backlog_since > 0 &&
        now - endpoint->backlog_since > OVERLOAD_SECONDS) {
        max_age = OVERLOAD_SECONDS;
    }
    return max_age > 0 ? wall_clock() - max_age : -HUGE_VAL;
}

void endpoint_receive(Endpoint *endpoint, double max_age, double now, Received *received) {
    double oldest = oldest_to_keep(endpoint, max_age, now);
    received->datagrams = (batch){0};
    received->source_count = 0;
    /* Read on after a batch that was dropped whole, so that none means the socket is drained. */
    for (int reads = 0; reads < MAX_READS; reads++) {
        int wanted = messages_wanted(endpoint);
        int count = read_batch(endpoint, wanted);
        note_batch(endpoint, count, count == wanted, now);
        collect_batch(endpoint, count, oldest, received);
        if (received->source_count > 0 || count < wanted) {
            break;
        }
    }
}

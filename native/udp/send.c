/* Sends a batch in as few system calls as it can. */
#include "endpoint.h"

enum {
    BATCH_DATAGRAMS = 512,
    SEND_MESSAGES = 64,
    GSO_MAX_SEGMENTS = 64,
    GSO_MAX_BYTES = 65507,
    FITS_ANY_ROUTE = 508, /* A 576-byte packet less the largest IPv4 and UDP headers. */
    MAX_ATTEMPTS = 4,     /* For one message, while ICMP errors keep getting in its way. */
};

/*
 * A firewall or a qdisc takes one GSO send for one packet, and drops all of it or none. So the
 * link gets GSO only while it sends this much, where the saving in CPU outweighs that.
 */
static const double BUSY_PERIOD = 0.1;
static const size_t BUSY_DATAGRAMS = 1000;

/* What all the messages of one call share. */
typedef struct {
    Endpoint *endpoint;
    SocketAddress peer;
    socklen_t peer_size; /* 0 sends to the connected peer. */
    Control source;
    size_t source_size; /* 0 lets the kernel pick the source address. */
} Sending;

static size_t send_vectors(Sending *sending, struct iovec *datagrams, size_t count, bool may_join);

/* How many datagrams GSO can take as one message: equal sizes, then at most one shorter. */
static size_t joinable_count(const struct iovec *datagrams, size_t count) {
    size_t stride = datagrams[0].iov_len;
    size_t bytes = stride;
    size_t joined = 1;
    while (joined < count && joined < GSO_MAX_SEGMENTS) {
        size_t size = datagrams[joined].iov_len;
        if (size == 0 || size > stride || bytes + size > GSO_MAX_BYTES) {
            break;
        }
        bytes += size;
        joined++;
        if (size < stride) {
            break;
        }
    }
    return joined;
}

static struct msghdr make_header(Sending *sending, struct iovec *datagrams, size_t count,
                                 Control *control) {
    size_t control_size = sending->source_size;
    memcpy(control, &sending->source, control_size);
#if HAVE_BATCHING
    if (count > 1) {
        uint16_t stride = (uint16_t)datagrams[0].iov_len;
        struct cmsghdr *next = (struct cmsghdr *)(control->bytes + control_size);
        control_size += put_control(next, IPPROTO_UDP, UDP_SEGMENT, &stride, sizeof stride);
    }
#endif
    return (struct msghdr){
        .msg_name = sending->peer_size > 0 ? &sending->peer : NULL,
        .msg_namelen = sending->peer_size,
        .msg_iov = datagrams,
        .msg_iovlen = count,
        .msg_control = control_size > 0 ? control : NULL,
        .msg_controllen = control_size,
    };
}

/* Returns how many messages left, or 0 with the cause in errno. */
static size_t write_messages(const Endpoint *endpoint, Message *messages, size_t count) {
#if HAVE_BATCHING
    if (count > 1) {
        int sent = sendmmsg(endpoint->fd, messages, (unsigned int)count, MSG_DONTWAIT);
        return sent < 0 ? 0 : (size_t)sent;
    }
#else
    (void)count;
#endif
    return sendmsg(endpoint->fd, &messages->msg_hdr, MSG_DONTWAIT) < 0 ? 0 : 1;
}

/*
 * Like write_messages, but gets past ICMP errors about earlier datagrams, and counts them.
 * Reporting such an error clears it, so an error that repeats is the message's own.
 * The exception is a refusal, which only ever comes by ICMP.
 */
static size_t write_past_icmp_errors(Sending *sending, Message *messages, size_t count) {
    size_t sent = write_messages(sending->endpoint, messages, count);
    for (int attempt = 1; sent == 0 && attempt < MAX_ATTEMPTS; attempt++) {
        int error = errno;
        if (!sending->endpoint->connected || drop_reason_for(error) == DROP_SEND_BUFFER_FULL) {
            break;
        }
        sent = write_messages(sending->endpoint, messages, count);
        if (sent == 0 && errno == error && error != ECONNREFUSED) {
            break;
        }
        int last_error = errno;
        note_icmp_error(sending->endpoint, error);
        errno = last_error;
    }
    return sent;
}

/* Counts a message that failed, unless GSO may be to blame. Returns how many datagrams left. */
static size_t handle_failure(Sending *sending, const struct msghdr *header, int error) {
    size_t count = header->msg_iovlen;
    if (count == 1 || (error != EINVAL && error != EMSGSIZE && error != EIO)) {
        sending->endpoint->drops.count[drop_reason_for(error)] += count;
        return 0;
    }
    size_t sent = send_vectors(sending, header->msg_iov, count, false);
    /* Segments above the route's MTU say nothing about GSO, nor does a bad destination. */
    bool size_is_not_the_cause = error == EIO || header->msg_iov[0].iov_len <= FITS_ANY_ROUTE;
    if (sent > 0 && size_is_not_the_cause) {
        sending->endpoint->gso = false;
    }
    return sent;
}

/* Returns how many datagrams left. */
static size_t send_messages(Sending *sending, Message *messages, size_t count) {
    size_t datagrams_sent = 0;
    bool stopped_short = false;
    while (count > 0) {
        size_t done = write_past_icmp_errors(sending, messages, count);
        if (done == 0) {
            datagrams_sent += handle_failure(sending, &messages->msg_hdr, errno);
            stopped_short = false;
            done = 1;
        } else {
            /* sendmmsg hides why it stopped. If the message then goes, ICMP may be why. */
            if (stopped_short && sending->endpoint->connected) {
                note_icmp_error(sending->endpoint, ECONNREFUSED);
            }
            stopped_short = true;
            for (size_t i = 0; i < done; i++) {
                datagrams_sent += messages[i].msg_hdr.msg_iovlen;
            }
        }
        messages += done;
        count -= done;
    }
    return datagrams_sent;
}

/* Returns how many datagrams left. */
static size_t send_vectors(Sending *sending, struct iovec *datagrams, size_t count, bool may_join) {
    Message messages[SEND_MESSAGES];
    Control controls[SEND_MESSAGES];
    size_t batch_size = sending->endpoint->batching ? SEND_MESSAGES : 1;
    size_t sent = 0;
    while (count > 0) {
        bool join = may_join && sending->endpoint->gso;
        size_t used = 0;
        while (count > 0 && used < batch_size) {
            size_t taken = join ? joinable_count(datagrams, count) : 1;
            messages[used].msg_hdr = make_header(sending, datagrams, taken, &controls[used]);
            datagrams += taken;
            count -= taken;
            used++;
        }
        sent += send_messages(sending, messages, used);
    }
    return sent;
}

static void set_destination(Sending *sending, span to) {
    sending->peer_size = 0;
    sending->source_size = 0;
    if (to.size == 0) {
        return;
    }
    Address address;
    memcpy(&address, to.bytes, to.size);
    int family = sending->endpoint->family;
    sending->peer_size = address_get_peer(&address, family, &sending->peer);
    if (to.size == WITH_LOCAL_SIZE) {
        struct cmsghdr *control = (struct cmsghdr *)sending->source.bytes;
        sending->source_size = address_get_local(&address, family, control);
    }
}

static bool is_busy(Endpoint *endpoint, size_t count) {
    double now = steady_clock();
    double elapsed = now - endpoint->rate_since;
    if (elapsed > BUSY_PERIOD) {
        endpoint->is_busy = endpoint->recent_sends * BUSY_PERIOD >= BUSY_DATAGRAMS * elapsed;
        endpoint->rate_since = now;
        endpoint->recent_sends = 0;
    }
    endpoint->recent_sends += count;
    return endpoint->is_busy || endpoint->recent_sends >= BUSY_DATAGRAMS;
}

void endpoint_send(Endpoint *endpoint, span records, size_t count, span to) {
    Sending sending;
    sending.endpoint = endpoint;
    set_destination(&sending, to);
    bool may_join = count > 1 && (!endpoint->spares_gso || is_busy(endpoint, count));
    struct iovec vectors[BATCH_DATAGRAMS];
    size_t used = 0;
    for (span datagram; next_record(&records, &datagram, NULL);) {
        vectors[used] = (struct iovec){(void *)datagram.bytes, datagram.size};
        used++;
        if (used == BATCH_DATAGRAMS || records.size == 0) {
            send_vectors(&sending, vectors, used, may_join);
            used = 0;
        }
    }
}

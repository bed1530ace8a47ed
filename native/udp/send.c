/* Sends a list of datagrams in as few system calls as it can, straight from the bytes objects. */
#include "address.h"
#include "endpoint.h"

enum {
    BATCH_DATAGRAMS = 512,
    BATCH_MESSAGES = 64,
    GSO_MAX_SEGMENTS = 64,
    GSO_MAX_BYTES = 65507,
    FITS_ANY_ROUTE = 508, /* A 576-byte packet less the largest IPv4 and UDP headers. */
    MAX_ATTEMPTS = 4,     /* For one message, while ICMP errors keep getting in its way. */
};

/* What all the messages of one call share. */
typedef struct {
    Endpoint *endpoint;
    Tally *tally;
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
        sending->tally->count[drop_reason_for(error)]++;
    }
    return sent;
}

/* Counts a message that failed, unless GSO may be to blame. Returns how many datagrams left. */
static size_t handle_failure(Sending *sending, const struct msghdr *header, int error) {
    size_t count = header->msg_iovlen;
    if (count == 1 || (error != EINVAL && error != EMSGSIZE && error != EIO)) {
        sending->tally->count[drop_reason_for(error)] += count;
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
            /* sendmmsg hides why it stopped. If the same message then goes, ICMP was why. */
            if (stopped_short && sending->endpoint->connected) {
                sending->tally->count[DROP_UNREACHABLE]++;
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
    Message messages[BATCH_MESSAGES];
    Control controls[BATCH_MESSAGES];
    size_t batch_size = sending->endpoint->batching ? BATCH_MESSAGES : 1;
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

static bool set_destination(Sending *sending, PyObject *to) {
    sending->peer_size = 0;
    sending->source_size = 0;
    if (to == Py_None) {
        return true;
    }
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(to, &bytes, &size) < 0) {
        return false;
    }
    if (size != PEER_ONLY_SIZE && size != WITH_LOCAL_SIZE) {
        PyErr_SetString(PyExc_ValueError, "an address must come from receive() or pack_address()");
        return false;
    }
    Address address;
    memcpy(&address, bytes, (size_t)size);
    int family = sending->endpoint->family;
    sending->peer_size = address_get_peer(&address, family, &sending->peer);
    if (size == WITH_LOCAL_SIZE) {
        struct cmsghdr *control = (struct cmsghdr *)sending->source.bytes;
        sending->source_size = address_get_local(&address, family, control);
    }
    return true;
}

bool endpoint_send(Endpoint *endpoint, PyObject *datagrams, PyObject *to, Tally *tally) {
    Sending sending;
    sending.endpoint = endpoint;
    sending.tally = tally;
    if (!set_destination(&sending, to)) {
        return false;
    }
    struct iovec vectors[BATCH_DATAGRAMS];
    size_t used = 0;
    Py_ssize_t count = PyList_Size(datagrams);
    for (Py_ssize_t i = 0; i < count; i++) {
        char *bytes;
        Py_ssize_t size;
        if (PyBytes_AsStringAndSize(PyList_GetItem(datagrams, i), &bytes, &size) < 0) {
            return false;
        }
        vectors[used] = (struct iovec){bytes, (size_t)size};
        used++;
        if (used == BATCH_DATAGRAMS || i == count - 1) {
            send_vectors(&sending, vectors, used, true);
            used = 0;
        }
    }
    return true;
}

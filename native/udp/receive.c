/* Reads one batch and turns it into runs of datagrams by source. */
#include "address.h"
#include "endpoint.h"

#include <time.h>

enum {
    BATCH_MESSAGES = 32,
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

/* The result so far. Its last run stays open for more datagrams from the same source. */
typedef struct {
    PyObject *list;
    PyObject *open_run; /* Borrowed from the list. */
} Runs;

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

static int read_batch(const Endpoint *endpoint, int wanted, Tally *tally) {
    reset_used_headers();
    for (int errors = 0; errors < MAX_ERRORS; errors++) {
        if (read_messages(endpoint, wanted) || errno == EAGAIN) {
            break;
        }
        /* An ICMP error about an earlier send. Datagrams may be waiting behind it. */
        tally->count[drop_reason_for(errno)]++;
    }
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

static double steady_clock(void) {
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
        control = CMSG_NXTHDR(header, control);
    }
}

static bool is_last_source(const Endpoint *endpoint, const Arrival *arrival) {
    PyObject *last = endpoint->last_source;
    return last != NULL && (size_t)Py_SIZE(last) == arrival->source_size &&
           memcmp(PyBytes_AsString(last), &arrival->source, arrival->source_size) == 0;
}

/* Appends and gives up a new reference, which is NULL if making the item failed. */
static bool append_new(PyObject *list, PyObject *item) {
    bool appended = item != NULL && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return appended;
}

static bool open_run_for(Endpoint *endpoint, const Arrival *arrival, Runs *runs) {
    if (!is_last_source(endpoint, arrival)) {
        Py_XDECREF(endpoint->last_source);
        endpoint->last_source =
            PyBytes_FromStringAndSize((const char *)&arrival->source, arrival->source_size);
        runs->open_run = NULL;
    }
    if (runs->open_run != NULL) {
        return true;
    }
    PyObject *run = endpoint->last_source ? PyList_New(0) : NULL;
    if (run == NULL) {
        return false;
    }
    bool opened = append_new(runs->list, PyTuple_Pack(2, endpoint->last_source, run));
    runs->open_run = run;
    Py_DECREF(run);
    return opened;
}

/* An empty message is one empty datagram. */
static bool append_datagrams(PyObject *run, const char *payload, size_t size, size_t stride) {
    do {
        size_t length = size < stride ? size : stride;
        if (!append_new(run, PyBytes_FromStringAndSize(payload, (Py_ssize_t)length))) {
            return false;
        }
        payload += length;
        size -= length;
    } while (size > 0);
    return true;
}

static bool collect_batch(Endpoint *endpoint, int count, double oldest, Runs *runs, Tally *tally) {
    for (int i = 0; i < count; i++) {
        if (messages[i].msg_hdr.msg_flags & (MSG_TRUNC | MSG_CTRUNC)) {
            tally->count[DROP_TRUNCATED]++;
            continue;
        }
        size_t size = messages[i].msg_len;
        Arrival arrival;
        read_arrival(&messages[i].msg_hdr, &arrival);
        if (arrival.time < oldest) {
            tally->count[DROP_STALE] += size == 0 ? 1 : 1 + (size - 1) / arrival.stride;
        } else if (!open_run_for(endpoint, &arrival, runs) ||
                   !append_datagrams(runs->open_run, payloads[i], size, arrival.stride)) {
            return false;
        }
    }
    return true;
}

static int messages_wanted(const Endpoint *endpoint) {
    size_t fitting = BATCH_BYTES / (endpoint->message_size + 1) + 1;
    return fitting < BATCH_MESSAGES ? (int)fitting : BATCH_MESSAGES;
}

static void note_batch(Endpoint *endpoint, int count, bool was_full) {
    size_t bytes = 0;
    for (int i = 0; i < count; i++) {
        bytes += messages[i].msg_len;
    }
    endpoint->message_size = count > 0 ? bytes / (size_t)count : endpoint->message_size;
    if (!was_full) {
        endpoint->backlog_since = 0;
    } else if (endpoint->backlog_since == 0) {
        endpoint->backlog_since = steady_clock();
    }
}

static double oldest_to_keep(const Endpoint *endpoint, double max_age) {
    if (max_age <= 0 && endpoint->backlog_since > 0 &&
        steady_clock() - endpoint->backlog_since > OVERLOAD_SECONDS) {
        max_age = OVERLOAD_SECONDS;
    }
    return max_age > 0 ? wall_clock() - max_age : -HUGE_VAL;
}

PyObject *endpoint_receive(Endpoint *endpoint, double max_age, Tally *tally) {
    double oldest = oldest_to_keep(endpoint, max_age);
    /* A collection could run a finalizer, and so let another thread into the shared area. */
    bool was_collecting = PyGC_Disable();
    Runs runs = {.list = PyList_New(0)};
    /* Read on after a batch that was dropped whole, so that [] means the socket is drained. */
    for (int reads = 0; runs.list != NULL && reads < MAX_READS; reads++) {
        int wanted = messages_wanted(endpoint);
        int count = read_batch(endpoint, wanted, tally);
        note_batch(endpoint, count, count == wanted);
        if (!collect_batch(endpoint, count, oldest, &runs, tally)) {
            Py_CLEAR(runs.list);
        }
        if (runs.open_run != NULL || count < wanted) {
            break;
        }
    }
    if (was_collecting) {
        PyGC_Enable();
    }
    return runs.list;
}

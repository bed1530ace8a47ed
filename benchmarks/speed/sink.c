/* Checks and counts what arrives. Arrival times are the kernel's, so our own lag is not in them. */
#include "load.h"

#include <errno.h>

enum {
    LARGEST_MESSAGE = 1 << 16,
    BUFFER_BYTES = 16 << 20,
    BATCHES_PER_DRAIN = 16,
    DELAY_BINS = 2000000, /* a microsecond each; the last takes everything longer */
};

typedef union {
    char bytes[CMSG_SPACE(sizeof(struct timespec)) + CMSG_SPACE(sizeof(int))];
    struct cmsghdr alignment;
} Control;

static uint8_t seen[MOST_DATAGRAMS / 8];
static uint32_t delays[DELAY_BINS];

static bool set_option(int fd, int level, int name, int value)
{
    return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

void enlarge_buffer(int fd)
{
    if (!set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES)) {
        set_option(fd, SOL_SOCKET, SO_RCVBUF, BUFFER_BYTES);
    }
}

void open_sink(Sink *sink, bool offload)
{
    enlarge_buffer(sink->fd);
    if (!set_option(sink->fd, SOL_SOCKET, SO_TIMESTAMPNS, 1) ||
        !set_option(sink->fd, IPPROTO_UDP, UDP_GRO, offload)) {
        fail("setsockopt");
    }
    sink->first_counted = UINT32_MAX;
    sink->end_counted = UINT32_MAX;
}

static void count_delivery(Sink *sink, Nanoseconds delay)
{
    Nanoseconds bin = delay < 0 ? 0 : delay / MICROSECOND;
    delays[bin < DELAY_BINS ? bin : DELAY_BINS - 1]++;
    sink->delivered++;
    sink->in_time += delay <= sink->deadline;
}

static void take_datagram(Sink *sink, const uint8_t *datagram, size_t size, Nanoseconds arrived_at)
{
    Header header;
    if (!read_payload(datagram, size, &header) || header.number >= MOST_DATAGRAMS) {
        sink->wrong++;
        return;
    }
    if (header.run != sink->run) {
        return;
    }
    uint8_t bit = (uint8_t)(1 << header.number % 8);
    if (seen[header.number / 8] & bit) {
        sink->duplicates++;
        return;
    }
    seen[header.number / 8] |= bit;
    sink->arrivals++;
    if (header.number >= sink->next_expected) {
        sink->next_expected = header.number + 1;
    }
    if (header.number >= sink->first_counted && header.number < sink->end_counted) {
        count_delivery(sink, arrived_at - header.sent_at);
    }
}

static void take_message(Sink *sink, struct msghdr *message, size_t size)
{
    struct timespec stamp = {0};
    int stride = (int)size;
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SCM_TIMESTAMPNS) {
            memcpy(&stamp, CMSG_DATA(item), sizeof stamp);
        } else if (item->cmsg_level == IPPROTO_UDP && item->cmsg_type == UDP_GRO) {
            memcpy(&stride, CMSG_DATA(item), sizeof stride);
        }
    }
    const uint8_t *bytes = message->msg_iov->iov_base;
    do {
        size_t length = size < (size_t)stride ? size : (size_t)stride;
        take_datagram(sink, bytes, length, stamp.tv_sec * SECOND + stamp.tv_nsec);
        bytes += length;
        size -= length;
    } while (size > 0);
}

static int take_batch(Sink *sink)
{
    static uint8_t bytes[BATCH][LARGEST_MESSAGE];
    static struct mmsghdr messages[BATCH];
    static struct iovec vectors[BATCH];
    static Control controls[BATCH];

    for (size_t at = 0; at < BATCH; at++) {
        vectors[at] = (struct iovec){bytes[at], LARGEST_MESSAGE};
        messages[at].msg_hdr = (struct msghdr){.msg_iov = &vectors[at],
                                               .msg_iovlen = 1,
                                               .msg_control = &controls[at],
                                               .msg_controllen = sizeof controls[at]};
    }
    int count = recvmmsg(sink->fd, messages, BATCH, MSG_DONTWAIT, NULL);
    if (count < 0 && errno != EAGAIN && errno != EINTR) {
        fail("recvmmsg");
    }
    for (int at = 0; at < count; at++) {
        take_message(sink, &messages[at].msg_hdr, messages[at].msg_len);
    }
    return count;
}

void drain_sink(Sink *sink)
{
    for (int batch = 0; batch < BATCHES_PER_DRAIN; batch++) {
        if (take_batch(sink) < BATCH) {
            break;
        }
    }
}

long delay_quantile(const Sink *sink, double share)
{
    uint64_t count = 0;
    for (long bin = 0; bin < DELAY_BINS; bin++) {
        count += delays[bin];
        if ((double)count >= share * (double)sink->delivered) {
            return bin;
        }
    }
    return DELAY_BINS;
}

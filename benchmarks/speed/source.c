/* Sends in batches. Flows take turns, each from a loopback address of its own. */
#include "load.h"

#include <errno.h>

enum { LARGEST_GSO_MESSAGE = 65507, FIRST_FLOW_ADDRESS = 0x7f010001 };

typedef union {
    char bytes[CMSG_SPACE(sizeof(struct in_pktinfo))];
    struct cmsghdr alignment;
} Control;

static void attach(struct msghdr *message, Control *control, int level, int type, const void *value,
                   size_t size)
{
    message->msg_control = control;
    message->msg_controllen = CMSG_SPACE(size);
    struct cmsghdr *header = CMSG_FIRSTHDR(message);
    header->cmsg_level = level;
    header->cmsg_type = type;
    header->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(header), value, size);
}

static void send_messages(int fd, struct mmsghdr *messages, size_t count)
{
    for (size_t done = 0; done < count;) {
        int sent = sendmmsg(fd, messages + done, (unsigned)(count - done), 0);
        if (sent > 0) {
            done += (size_t)sent;
        } else if (errno != EINTR) {
            fail("sendmmsg");
        }
    }
}

static void send_batch(Source *source, size_t count, size_t size)
{
    static uint8_t bytes[BATCH * LARGEST_DATAGRAM];
    static struct mmsghdr messages[BATCH];
    static struct iovec vectors[BATCH];
    static Control controls[BATCH];
    static struct sockaddr_in entrances[BATCH];

    Header header = {.run = source->run, .sent_at = read_clock(CLOCK_REALTIME)};
    for (size_t at = 0; at < count; at++) {
        header.number = source->sent + (uint32_t)at;
        write_payload(bytes + at * size, size, header);
    }
    bool may_join = source->offload && source->flows == 1 && source->entrances == 1;
    size_t most_segments = may_join ? LARGEST_GSO_MESSAGE / size : 1;
    size_t used = 0;
    for (size_t at = 0; at < count; at += most_segments, used++) {
        size_t segments = count - at < most_segments ? count - at : most_segments;
        vectors[used] = (struct iovec){bytes + at * size, segments * size};
        struct msghdr *message = &messages[used].msg_hdr;
        uint32_t turn = (source->sent + (uint32_t)at) % source->entrances;
        entrances[used] = source->to;
        entrances[used].sin_addr.s_addr = htonl(INADDR_LOOPBACK + turn);
        *message = (struct msghdr){.msg_name = &entrances[used],
                                   .msg_namelen = sizeof source->to,
                                   .msg_iov = &vectors[used],
                                   .msg_iovlen = 1};
        if (segments > 1) {
            uint16_t stride = (uint16_t)size;
            attach(message, &controls[used], IPPROTO_UDP, UDP_SEGMENT, &stride, sizeof stride);
        } else if (source->flows > 1) {
            uint32_t flow = (source->sent + (uint32_t)at) % source->flows;
            struct in_pktinfo from = {.ipi_spec_dst = {htonl(FIRST_FLOW_ADDRESS + flow)}};
            attach(message, &controls[used], IPPROTO_IP, IP_PKTINFO, &from, sizeof from);
        }
    }
    send_messages(source->fd, messages, used);
    source->sent += (uint32_t)count;
}

void echo(int fd)
{
    static uint8_t bytes[BATCH][LARGEST_DATAGRAM];
    static struct mmsghdr messages[BATCH];
    static struct iovec vectors[BATCH];
    static struct sockaddr_in senders[BATCH];

    for (size_t at = 0; at < BATCH; at++) {
        vectors[at] = (struct iovec){bytes[at], LARGEST_DATAGRAM};
        messages[at].msg_hdr = (struct msghdr){.msg_name = &senders[at],
                                               .msg_namelen = sizeof senders[at],
                                               .msg_iov = &vectors[at],
                                               .msg_iovlen = 1};
    }
    int count = recvmmsg(fd, messages, BATCH, MSG_DONTWAIT, NULL);
    for (int at = 0; at < count; at++) {
        vectors[at].iov_len = messages[at].msg_len;
    }
    send_messages(fd, messages, count > 0 ? (size_t)count : 0);
}

void send_datagrams(Source *source, size_t count, size_t size)
{
    if (source->sent + count > MOST_DATAGRAMS) {
        errno = EOVERFLOW;
        fail("too many datagrams for one run");
    }
    for (size_t done = 0; done < count; done += BATCH) {
        send_batch(source, count - done < BATCH ? count - done : BATCH, size);
    }
}

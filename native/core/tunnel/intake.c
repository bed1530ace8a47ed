#include "intake.h"

#include <math.h>
#include <stdlib.h>

enum { PARTIAL_BYTES_PER_EFFORT = 32 };
/* IPv6's least MTU. Calls and games keep under it, and transfers fill it. */
enum { BULK_SIZE = 1280 };

static const double LONGEST_STEERING = 2.0; /* seconds, in case the caller stalls */
static const double USUAL_AGE_GAIN = 1.0 / 16;

/* Where some chunks came from. */
typedef struct {
    intake *in;
    bool repaired;
    double delay; /* that repair added */
} origin;

static uint32_t earlier_clock(uint32_t left, uint32_t right)
{
    return wrapped_distance(left, right, 16) < 0 ? left : right;
}

static double age_of(const transit *link, uint32_t clock, double now)
{
    int64_t ticks = wrapped_distance(clock_at(now) - clock, link->least, 16);
    return link->is_known && ticks > 0 ? (double)ticks / CLOCK_HZ : 0;
}

void intake_note_transit(intake *in, uint32_t clock, double now)
{
    transit *link = &in->transit;
    uint32_t sample = clock_at(now) - clock;
    link->least = link->is_known ? earlier_clock(link->least, sample) : sample;
    link->is_known = true;
    link->least_of_news = link->has_news ? earlier_clock(link->least_of_news, sample) : sample;
    link->has_news = true;
    link->usual_age += (age_of(link, clock, now) - link->usual_age) * USUAL_AGE_GAIN;
}

/* One deadline after a source would have come over an idle link. */
static double paced_time(const intake *in, uint32_t clock, double now)
{
    const playout *set = &in->playout;
    double offset = in->transit.least & 0xffff;
    if (set->is_set) {
        offset = set->offset + set->rate * fmin(now - set->time, LONGEST_STEERING) * CLOCK_HZ;
    }
    double age = remainder(now * CLOCK_HZ - clock - offset, 0x10000) / CLOCK_HZ;
    return now + fmin(in->deadline - age, 2 * in->deadline + LONGEST_STEERING);
}

static outcome unless_failed(bool succeeded)
{
    return succeeded ? TAKEN : FAILED;
}

/* WireGuard takes datagrams in any order. TCP inside wants even a late one, and stands still while
   they are held. WebRTC has a buffer of its own, and takes any wait for a queue. */
static datagram_kind kind_of(intake *in, uint32_t flow, span datagram)
{
    return in->by_flow && !in->release.paced ? classify(&in->webrtc, flow, datagram) : OTHER_KIND;
}

static outcome take_datagram(const origin *from, int64_t number, uint32_t flow, span datagram,
                             bool repaired, double expiry_time)
{
    release_queue *queue = &from->in->release;
    if (repaired) {
        queue->counts->repaired++;
        observe(&queue->counts->repair_delays, from->delay);
    }
    datagram_kind kind = kind_of(from->in, flow, datagram);
    /* A transfer has no deadline, and takes disorder for loss. */
    if (kind == WIREGUARD && datagram.size >= BULK_SIZE + WIREGUARD_OVERHEAD) {
        expiry_time += from->in->overtime;
        queue->overtime_until = fmax(queue->overtime_until, expiry_time);
    }
    ordering order = kind == WEBRTC ? AT_ONCE : kind == WIREGUARD ? LOOSE : STRICT;
    return unless_failed(release_add(queue, number, flow, datagram, expiry_time, order));
}

static outcome take_joined(const origin *from, int64_t number, const partial *complete,
                           double expiry_time)
{
    uint8_t *joined = malloc(complete->size + 1);
    if (joined == NULL) {
        return FAILED;
    }
    partial_join(complete, joined);
    outcome result = take_datagram(from, number, complete->flow, (span){joined, complete->size},
                                   from->repaired || complete->repaired, expiry_time);
    free(joined);
    return result;
}

static outcome take_fragment(const origin *from, int64_t number, const chunk *fragment,
                             double expiry_time)
{
    intake *in = from->in;
    release_queue *queue = &in->release;
    if (queue->partial_bytes > in->max_partial_bytes && number > queue->next) {
        queue->counts->drops.reassembly_limit++;
        return unless_failed(release_expect(queue, number, expiry_time));
    }
    release_entry *entry = release_entry_for(queue, number);
    if (entry == NULL) {
        return FAILED;
    }
    size_t cost_before = entry->pieces ? entry->pieces->cost : 0;
    piece_result result = partial_add(&entry->pieces, fragment, in->limits);
    size_t growth = entry->pieces ? entry->pieces->cost - cost_before : 0;
    queue->partial_bytes += growth;
    /* One packet can repair hundreds of fragments, and a high index makes a large table. */
    in->effort += from->repaired ? growth / PARTIAL_BYTES_PER_EFFORT : 0;
    switch (result) {
    case PIECE_KEPT:
        entry->pieces->repaired |= from->repaired;
        return unless_failed(release_expect(queue, number, expiry_time));
    case PIECE_COMPLETES:
        return take_joined(from, number, entry->pieces, expiry_time);
    case PIECE_DUPLICATE:
        queue->counts->drops.duplicate++;
        return TAKEN;
    case PIECE_INVALID:
        release_drop_pieces(queue, entry);
        return VIOLATION;
    default:
        return FAILED;
    }
}

static outcome take_chunk(const origin *from, int64_t number, const chunk *found,
                          double expiry_time)
{
    intake *in = from->in;
    counters *counts = in->release.counts;
    span datagram = {found->bytes, found->size};
    bool is_wanted = release_wants(&in->release, number);
    if (!is_wanted && !from->repaired && release_has_had(&in->release, number)) {
        counts->drops.duplicate++;
        return TAKEN;
    }
    if (!is_wanted || from->delay > in->deadline) {
        bool takes_late =
            found->fragment == WHOLE && kind_of(in, found->flow, datagram) != OTHER_KIND;
        if (!takes_late || !release_late(&in->release, number, found->flow, datagram)) {
            counts->drops.late++;
        }
        return TAKEN;
    }
    if (found->fragment != WHOLE) {
        return take_fragment(from, number, found, expiry_time);
    }
    return take_datagram(from, number, found->flow, datagram, from->repaired, expiry_time);
}

int64_t intake_number(const intake *in, const uint8_t *stamp)
{
    int64_t next = in->release.next;
    return next + wrapped_distance(read_big_endian(stamp + 2, 4), (uint64_t)next, NUMBER_BITS);
}

outcome intake_source(intake *in, span source, bool repaired, double now)
{
    release_queue *queue = &in->release;
    const uint8_t *end = source.bytes + source.size;
    if (source.size < STAMP_SIZE || !chunks_are_valid(source.bytes + STAMP_SIZE, end)) {
        return VIOLATION;
    }
    double age = age_of(&in->transit, read_big_endian(source.bytes, 2), now);
    origin from = {in, repaired, repaired ? fmax(age - in->transit.usual_age, 0) : 0};
    uint32_t first = read_big_endian(source.bytes + 2, 4);
    int64_t number = intake_number(in, source.bytes);
    /* Time in a queue is part of the deadline: holding a datagram must not make it late. The
       datagram before the first is older by the pause, and so is its deadline. */
    double own_wait = age < in->hopeful_age || now < in->repair_seen_until ? in->hold - age : 0;
    double older_wait = in->deadline - age - in->pause_step * (first >> NUMBER_BITS);
    double least_wait = fmax(in->lag - age, in->patience);
    if (age > in->deadline && in->overtime > least_wait) {
        least_wait = in->overtime;
        queue->overtime_until = fmax(queue->overtime_until, now + least_wait);
    }
    double expiry_time = now + fmax(fmin(own_wait, older_wait), least_wait);
    double later_time = now + fmax(own_wait, least_wait);
    if (queue->paced) {
        expiry_time = paced_time(in, read_big_endian(source.bytes, 2), now);
        later_time = expiry_time;
    }
    const uint8_t *at = source.bytes + STAMP_SIZE;
    outcome result = at < end ? TAKEN : unless_failed(release_expect(queue, number, expiry_time));
    while (at < end && result == TAKEN) {
        chunk found;
        at = read_chunk(at, end, &found);
        result = take_chunk(&from, number++, &found, expiry_time);
        expiry_time = later_time;
    }
    return result;
}

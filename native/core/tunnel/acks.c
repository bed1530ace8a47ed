#include "acks.h"

#include <math.h>

#include "frames.h"

/* Where an ACK's fields begin. */
enum { PATH = 0, SERIAL = 1, END = 2, SENT_CLOCK = 6, ARRIVAL_CLOCK = 8, DELAY = 10, REORDERING = 12 };
enum { LONGEST_DELAY = 0xffff, LONGEST_REORDERING = 0xff };

void write_ack(uint8_t *at, ack_fields ack, size_t runs_size, double now)
{
    double delay = (now - ack.arrived_at) * CLOCK_HZ;
    bool is_recent = delay <= LONGEST_DELAY;
    at = write_frame_header(at, FRAME_ACK, ACK_SIZE + runs_size);
    at[PATH] = ack.path;
    at[SERIAL] = ack.serial;
    write_big_endian(at + END, (uint64_t)ack.end, 4);
    write_big_endian(at + SENT_CLOCK, ack.sent_clock, 2);
    write_big_endian(at + ARRIVAL_CLOCK, is_recent ? clock_at(ack.arrived_at) : 0, 2);
    write_big_endian(at + DELAY, is_recent ? (uint64_t)(delay > 0 ? delay : 0) : LONGEST_DELAY, 2);
    double milliseconds = ack.reordering > 0 ? rint(ack.reordering * 1e3) : 0;
    at[REORDERING] = milliseconds < LONGEST_REORDERING ? (uint8_t)milliseconds : LONGEST_REORDERING;
}

static delay_sample read_delays(const uint8_t *ack, double now)
{
    uint32_t sent = read_big_endian(ack + SENT_CLOCK, 2);
    uint32_t arrived = read_big_endian(ack + ARRIVAL_CLOCK, 2);
    uint32_t delay = read_big_endian(ack + DELAY, 2);
    return (delay_sample){(int16_t)wrapped_distance(clock_at(now), sent + delay, 16),
                          (int16_t)wrapped_distance(arrived, sent, 16)};
}

static int64_t slots_confirmed(const ack_coalescer *acks, const uint8_t *ack)
{
    return wrapped_distance(read_big_endian(ack + END, 4), (uint64_t)acks->end, 32);
}

static bool is_as_foreseen(const ack_coalescer *acks, const uint8_t *ack, double now)
{
    double round_trip = (double)read_delays(ack, now).round_trip / CLOCK_HZ;
    return ack[PATH] == acks->path && ack[SERIAL] == acks->serial && ack[REORDERING] == 0 &&
           slots_confirmed(acks, ack) > 0 && read_big_endian(ack + DELAY, 2) <= CLOCK_HZ &&
           round_trip >= acks->shortest_round_trip && round_trip <= acks->longest_round_trip;
}

bool coalesce_ack(ack_coalescer *acks, size_t path, span body, double now)
{
    bool has_no_gap = body.size == ACK_SIZE;
    acks->is_on = acks->is_on && acks->count < MAX_COALESCED && path == acks->path && has_no_gap &&
                  is_as_foreseen(acks, body.bytes, now);
    if (acks->is_on) {
        acks->end += slots_confirmed(acks, body.bytes);
        acks->came_at = now;
        acks->delays[acks->count++] = read_delays(body.bytes, now);
        memcpy(acks->newest, body.bytes, ACK_SIZE);
    }
    return acks->is_on;
}

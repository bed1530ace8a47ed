/* Finds each packet's session and path, refuses replays and forgeries, and opens the rest. */
#include <math.h>
#include <stdlib.h>

#include "opening.h"

/* A gap is loss once it is this much older than reordering explains. */
static const double COUNTING_TIME = 0.25;
/* An overtaken packet is accepted for this long beyond the deadline. */
static const double REPLAY_TIME = 3.0;
/* A path that has brought no slot for this much of the deadline is taken to have none queued. */
static const double IDLE_SHARE = 0.25;
/* Of the deadline: a last copy is timed to come a little earlier than this. */
static const double LEAD_SHARE = 0.015;

receiving_path *reader_path(reader *in, size_t number)
{
    if (in->paths[number] == NULL && (in->paths[number] = malloc(sizeof(receiving_path)))) {
        *in->paths[number] = (receiving_path){
            .number = number,
            .slots = {.max_gaps = in->max_slot_gaps, .counts = in->counts},
            .controls = {.max_gaps = in->max_control_gaps},
            .settled = {.max_gaps = in->max_slot_gaps},
            .clock_at = -INFINITY,
            .heard_at = -INFINITY,
            .keeps_until = -INFINITY,
            .known.limits = &in->store_limits,
        };
    }
    return in->paths[number];
}

static void tell(const reader *in, unsigned kind, size_t path, double value)
{
    in->hooks.on_event(in->hooks.context, kind, path, value, (span){0});
}

static cipher *find_key(const reader *in, uint32_t head, size_t *path)
{
    uint32_t kind = head & KIND_MASK;
    for (size_t at = 0; at < MAX_SESSIONS && (kind == KIND_SLOT || kind == KIND_CONTROL); at++) {
        *path = (head & ~KIND_MASK) ^ in->sessions[at].id;
        if (in->sessions[at].key != NULL && *path < in->path_count) {
            return in->sessions[at].key;
        }
    }
    return NULL;
}

static void note_slot(reader *in, receiving_path *path, int64_t number, size_t size, double now)
{
    if (number > path->slots.next) {
        keep_sources(in, path, now);
        tell_urgent(in, path);
    } else if (number < path->slots.next) {
        double overtaken_by = now - arrivals_gap_of(&path->slots, number)->opened_at;
        if (overtaken_by > fmin(in->longest_overtaking, in->in.reordering)) {
            in->longest_overtaking = fmax(in->longest_overtaking, overtaken_by);
            tell(in, EVENT_OVERTAKEN, path->number, overtaken_by);
        }
    }
    if (!path->told_arrival) {
        path->told_arrival = true;
        tell(in, EVENT_ARRIVED, path->number, 0);
    }
    path->largest_packet = size > path->largest_packet ? size : path->largest_packet;
    in->budget.spent -= in->budget.spent > 0 ? in->budget.per_slot : 0;
}

static outcome read_packet(reader *in, span packet, uint32_t *paths_at_address, double now)
{
    if (packet.size < SEAL_SIZE || packet.size > MAX_PACKET) {
        in->counts->drops.malformed++;
        return TAKEN;
    }
    uint32_t head = read_big_endian(packet.bytes, 4);
    size_t path_number;
    cipher *key = find_key(in, head, &path_number);
    if (key == NULL) {
        in->hooks.on_event(in->hooks.context, EVENT_FOREIGN, 0, 0, packet);
        return TAKEN;
    }
    receiving_path *path = reader_path(in, path_number);
    if (path == NULL) {
        return FAILED;
    }
    bool is_slot = (head & KIND_MASK) == KIND_SLOT;
    arrivals *seen = is_slot ? &path->slots : &path->controls;
    int64_t number = arrivals_expand(seen, read_big_endian(packet.bytes + 4, 4));
    if (!arrivals_lacks(seen, number)) {
        in->counts->drops.replayed++;
        return TAKEN;
    }
    uint8_t nonce[NONCE_SIZE];
    uint8_t text[1 + MAX_PACKET];
    make_nonce(nonce, path_number, head & KIND_MASK, (uint64_t)number);
    if (!key->open(key, nonce, packet.bytes + HEADER_SIZE, packet.size - HEADER_SIZE, text + 1)) {
        in->counts->drops.bad_authentication++;
        return TAKEN;
    }
    bool is_newest = number >= seen->next;
    opened authentic = {
        in, path, number, is_newest, number > seen->next, text + 1, packet.size - SEAL_SIZE, now};
    if (is_newest && !(*paths_at_address >> path_number & 1)) {
        *paths_at_address |= UINT32_C(1) << path_number;
        tell(in, EVENT_MOVED, path_number, (double)packet.size);
    }
    count_packet(&path->received, packet.size);
    if (is_slot) {
        note_slot(in, path, number, packet.size, now);
    }
    path->heard_at = now;
    if (!arrivals_record(seen, number, now)) {
        return FAILED;
    }
    return is_slot ? open_slot(&authentic) : open_control(&authentic);
}

/* A key frame that is held takes some time to hand over, so its gap is given up that much sooner. */
static double lead(const reader *in)
{
    const release_queue *queue = &in->in.release;
    return queue->paced ? 0 : fmin(outflow_seconds(queue->held_bytes), LEAD_SHARE * in->in.deadline);
}

double reader_wake_at(const reader *in)
{
    return fmin(release_wake_at(&in->in.release) - lead(in), outflow_wake_at(&in->outflow));
}

/* A path keeps its order. So once one has lost slots, and the others in use have got as far, what
   is still missing is in no queue. */
static int64_t lost_end(const reader *in, double now)
{
    int64_t end = in->gap_front;
    for (size_t number = 0; number < MAX_PATHS; number++) {
        const receiving_path *path = in->paths[number];
        bool is_in_use = path != NULL && now - path->clock_at < IDLE_SHARE * in->in.deadline;
        if (is_in_use && path->front < end) {
            end = path->front;
        }
    }
    return end;
}

static void release_due(reader *in, size_t arrived, double now, batch *deliveries)
{
    release_queue *queue = &in->in.release;
    double first_due = release_wake_at(queue);
    release_expire(queue, now >= first_due - lead(in) ? fmax(now, first_due) : now);
    if (in->gap_front > queue->next) {
        release_loosen(queue, lost_end(in, now));
    }
    size_t max_waiting = queue->ordered && !queue->paced ? queue->max_held_bytes / 4 : 0;
    if (max_waiting > 0 || outflow_wake_at(&in->outflow) < INFINITY) {
        outflow_pass(&in->outflow, deliveries, arrived, max_waiting, now);
    }
}

void reader_read(reader *in, span packets, uint32_t paths_at_address, double now, batch *deliveries)
{
    release_queue *queue = &in->in.release;
    double wake_at = reader_wake_at(in);
    queue->deliveries = deliveries;
    size_t arrived = packets.size;
    batch_reserve(deliveries, arrived);
    for (span packet; !in->failed && next_record(&packets, &packet, NULL);) {
        outcome result = read_packet(in, packet, &paths_at_address, now);
        in->counts->drops.protocol_violation += result == VIOLATION;
        in->failed |= result == FAILED;
    }
    release_due(in, arrived, now, deliveries);
    if (reader_wake_at(in) < wake_at) {
        tell(in, EVENT_HOLDING, 0, reader_wake_at(in));
    }
}

void reader_expire(reader *in, double now, batch *deliveries)
{
    in->in.release.deliveries = deliveries;
    release_due(in, 0, now, deliveries);
}

void reader_rest(reader *in, double now)
{
    double deadline = in->in.deadline;
    bool is_silent = true;
    for (size_t number = 0; number < MAX_PATHS; number++) {
        receiving_path *path = in->paths[number];
        if (path == NULL) {
            continue;
        }
        arrivals_count(&path->slots, now - COUNTING_TIME - in->longest_overtaking);
        arrivals_forget(&path->slots, now - deadline - REPLAY_TIME);
        arrivals_forget(&path->settled, now - 2 * deadline - in->in.patience);
        if (now > path->keeps_until) {
            forget_sources(path);
        }
        is_silent &= now - path->clock_at > 2 * deadline;
    }
    in->longest_overtaking = 0;
    if (is_silent) {
        free_decoders(in);
        release_shrink(&in->in.release);
    }
}

void reader_free(reader *in)
{
    for (size_t number = 0; number < MAX_PATHS; number++) {
        receiving_path *path = in->paths[number];
        if (path != NULL) {
            arrivals_forget(&path->slots, INFINITY); /* which counts the last gaps */
            arrivals_free(&path->controls);
            arrivals_free(&path->settled);
            forget_sources(path);
            free(path->parts.bytes);
            free(path);
        }
    }
    free_decoders(in);
    free(in->outflow.waiting.bytes);
    release_free(&in->in.release);
    webrtc_flows_free(&in->in.webrtc);
}

#include "sender.h"

#include <math.h>
#include <stdlib.h>

enum {
    DRAIN_OVERHEAD = FIELD_SIZE + FRAME_HEADER_SIZE + WORD_SIZE + CODED_HEADER_SIZE,
    PACKET_WORK = 300,
    LARGEST_BATCH = 16,
};

static bool seal_and_note(cipher *self, const uint8_t *nonce, uint8_t *text, size_t size)
{
    batch_append(&((sender *)self)->nonces, 0, (span){nonce, NONCE_SIZE});
    return clear_cipher.seal(self, nonce, text, size);
}

size_t path_number(size_t index)
{
    return index == PATHS - 1 ? MAX_PATHS - 1 : index;
}

static sending_path *path_at(sender *peer, size_t index)
{
    return writer_path(&peer->out, path_number(index));
}

/* The largest source that a code carries in packets of `size`, with `reserved` kept for drains. */
static size_t capacity_in(size_t size, size_t reserved, uint32_t word)
{
    size_t headers = SEAL_SIZE + WORD_SIZE + CODED_HEADER_SIZE + reserved;
    size_t room = size - smaller(size, headers);
    size_t k = (word >> 16 & 255) - (word & 255) + 1;
    size_t width = (room + LENGTH_SIZE) / (k + (word >> 8 & 255));
    return width < LENGTH_SIZE ? 0 : k * width - LENGTH_SIZE;
}

static bool is_draining(const sending_path *path, size_t which)
{
    return path->drains[which].encoder != NULL && path->drains[which].end > path->next_slot;
}

static size_t drain_size(const running_code *code)
{
    size_t width = code->encoder != NULL ? encoder_widest(code->encoder) : 0;
    return width > 0 ? DRAIN_OVERHEAD + code->encoder->code.B * width : 0;
}

static size_t reserved_for_drains(const sending_path *path)
{
    size_t size = 0;
    for (size_t which = 0; which < MAX_DRAINS; which++) {
        size_t owed = drain_size(&path->drains[which]);
        size += !is_draining(path, which) ? 0 : owed > 0 ? owed : DRAIN_OVERHEAD;
    }
    return size;
}

void start_sender(sender *peer, input *from)
{
    *peer = (sender){.key = {seal_and_note, NULL}, .from = from, .now = 100};
    peer->out = (writer){
        .counts = &peer->counts,
        .store_limits = {1024, 1 << 20, 0},
        .key = &peer->key,
        .session = SESSION,
        .keeps_sources = true,
    };
    for (size_t index = 0; index < PATHS; index++) {
        path_at(peer, index)->capacity = capacity_in(LEAST_PACKET_SIZE, 0, UNCODED);
    }
}

/* Checks the packets from `start` on. */
static void check_packets(sender *peer, const sending_path *path, size_t start)
{
    const store_limits *limits = &peer->out.store_limits;
    assert(!peer->packets.failed && limits->bytes <= limits->max_bytes);
    if (peer->packets.size > start) {
        span records = {peer->packets.bytes + start, peer->packets.size - start};
        for (span packet; next_record(&records, &packet, NULL);) {
            assert(packet.size <= path->packet_size);
            peer->work += PACKET_WORK + packet.size / 2;
        }
    }
}

static size_t take_datagram_size(input *from, const sending_path *path)
{
    size_t choice = take(from);
    if (choice >= 224 && choice < 255) {
        return path->packet_size - 2 * (choice - 224) - take(from) % 2; /* what just fits, or not */
    }
    size_t size = choice < 192 ? choice % 64 : choice < 224 ? (choice - 191) * 47 : 0;
    return choice == 255 && take(from) == 255 ? LARGEST_DATAGRAM - take(from) * 250 : size;
}

void send_datagrams(sender *peer, size_t index)
{
    sending_path *path = path_at(peer, index);
    size_t choice = take(peer->from);
    size_t count = 1 + choice % (choice < 192 ? 2 : LARGEST_BATCH);
    count = smaller(count, MAX_DATAGRAMS - peer->datagram_count);
    batch datagrams = {0};
    size_t taken = 0;
    for (; taken < count && datagrams.size < MAX_PACKET; taken++) {
        size_t size = take_datagram_size(peer->from, path);
        size = smaller(size, 160 * path->capacity); /* thousands of fragments would be slow */
        peer->sizes[peer->datagram_count + taken] = size;
        batch_append(&datagrams, 0, (span){noise(peer->datagram_count + taken), size});
    }
    run runs[LARGEST_BATCH];
    span rest = batch_records(&datagrams);
    for (size_t at = 0; at < taken; at++) {
        size_t size = sizeof(record_header) + peer->sizes[peer->datagram_count];
        uint32_t flow = (uint32_t)peer->datagram_count++ * FLOW_STEP;
        runs[at] = (run){flow, {consume(&rest, size), size}, 1};
    }
    size_t start = peer->packets.size;
    span riders = batch_records(&peer->frames);
    write_datagrams(&peer->out, path, runs, taken, riders, peer->now, &peer->packets);
    peer->frames.size = 0;
    free(datagrams.bytes);
    check_packets(peer, path, start);
}

void send_fillers(sender *peer, size_t index)
{
    size_t start = peer->packets.size;
    size_t count = 1 + take(peer->from) % 8;
    write_fillers(&peer->out, path_at(peer, index), count, peer->now, &peer->packets);
    check_packets(peer, path_at(peer, index), start);
}

void send_frames(sender *peer, size_t index)
{
    size_t start = peer->packets.size;
    write_controls(&peer->out, path_at(peer, index), batch_records(&peer->frames), &peer->packets);
    peer->frames.size = 0;
    check_packets(peer, path_at(peer, index), start);
}

void add_copies(sender *peer, size_t index, const timetable *times)
{
    size_t before = peer->frames.size;
    make_copies(&peer->out, path_at(peer, index), times, peer->now, &peer->frames, &peer->frames);
    peer->work += (peer->frames.size - before) / 2;
}

void add_timed_copies(sender *peer, size_t index)
{
    static const double ages[] = {0, 0.01, 0.08, INFINITY};
    size_t first = take(peer->from);
    size_t second = take(peer->from);
    timetable times = {
        .confirmed_end = path_at(peer, index)->next_slot - (int64_t)take(peer->from) % 16,
        .missing_before = peer->now - ages[first & 3],
        .unheard_age = ages[first >> 2 & 3],
        .interval = ages[first >> 4 & 3],
        .last_age = ages[3 - (first >> 6)],
        .blind_age = ages[3 - (second & 3)],
        .least_interval = ages[second >> 2 & 1],
        .late_age = second & 8 ? 0.09 : 5,
        .max_copies = second >> 4 & 3,
        .allowance = (double)(4000 >> 2 * (second >> 6)),
    };
    add_copies(peer, index, &times);
}

void add_mixes(sender *peer, size_t index, bool may_forget)
{
    static const size_t most_mixed[] = {MAX_MIXED, 16, 4, 1};
    size_t choice = take(peer->from);
    size_t max_mixed = most_mixed[choice & 3];
    double since = may_forget && choice & 4 ? peer->now - take_seconds(peer->from) : 0;
    sending_path *path = path_at(peer, index);
    for (size_t count = 1 + choice / 32; count > 0; count--) {
        double credit = 0;
        credit = (double)make_mixes(path, since, max_mixed, 0, &credit, &peer->frames);
        peer->work += (size_t)credit / 2 + smaller(path->sent.bytes, MAX_PACKET) / 16;
        make_mixes(path, since, max_mixed, 0, &credit, &peer->frames);
    }
}

void add_other_frame(sender *peer)
{
    size_t size = take(peer->from);
    uint8_t *at = batch_add(&peer->frames, 0, FRAME_HEADER_SIZE + size);
    memcpy(write_frame_header(at, size % 2 ? FRAME_ACK : FRAME_ASK, size), noise(size), size);
}

static void start_code(sending_path *path, uint32_t word, int64_t drain_end)
{
    stream_code code;
    assert(word == UNCODED || make_code(word, &code));
    assert(path_change_code(path, word, word == UNCODED ? NULL : &code, drain_end) == CODING_OK);
    assert(path->code.word == word && (path->code.encoder == NULL) == (word == UNCODED));
}

void change_code(sender *peer, size_t index)
{
    sending_path *path = path_at(peer, index);
    size_t choice = take(peer->from);
    uint32_t word = choice % 4 == 3 ? UNCODED : take_code_word(peer->from);
    word = choice % 4 == 2 ? path->drains[choice / 4 % MAX_DRAINS].word : word;
    size_t draining = is_draining(path, 0) + is_draining(path, 1);
    bool is_owed = drain_size(&path->code) > 0;
    size_t reserved = reserved_for_drains(path) + drain_size(&path->code);
    for (size_t which = 0; which < MAX_DRAINS; which++) {
        if (is_draining(path, which) && path->drains[which].word == word) {
            if (path->code.encoder != NULL || draining > 1) {
                return;
            }
            reserved = 0; /* it resumes */
        }
    }
    size_t capacity = capacity_in(path->packet_size, reserved, word);
    if (word == path->code.word || draining + is_owed > MAX_DRAINS || capacity < LEAST_CAPACITY) {
        return;
    }
    const stream_code *old = is_owed ? &path->code.encoder->code : NULL;
    int64_t end = path->next_slot > 0 ? path->next_slot : 1;
    start_code(path, word, is_owed ? path->data_end + (int64_t)(old->T * old->lanes) : end);
    path->capacity = choice < 224 ? capacity : smaller(capacity, LEAST_CAPACITY + choice % 32);
    peer->work += 2 * PACKET_WORK;
}

void change_packet_size(sender *peer, size_t index)
{
    static const size_t sizes[] = {LEAST_PACKET_SIZE, 548, 1232, 1472, 1472, 513, 700, MAX_PACKET};
    sending_path *path = path_at(peer, index);
    size_t size = PICK(peer->from, sizes);
    if (size < path->packet_size) {
        start_code(path, path->code.word, 0);
    }
    path->packet_size = size;
    path->capacity = capacity_in(size, reserved_for_drains(path), path->code.word);
    if (path->capacity < LEAST_CAPACITY) {
        start_code(path, UNCODED, 0);
        path->capacity = capacity_in(size, 0, UNCODED);
    }
}

static int compare_nonces(const void *left, const void *right)
{
    return memcmp(left, right, sizeof(record_header) + NONCE_SIZE);
}

void end_sender(sender *peer)
{
    const size_t size = sizeof(record_header) + NONCE_SIZE;
    const uint8_t *nonces = peer->nonces.bytes;
    assert(peer->nonces.count == peer->packets.count);
    note_records(&peer->packets);
    if (nonces != NULL) {
        qsort(peer->nonces.bytes, peer->nonces.count, size, compare_nonces);
    }
    for (size_t at = 1; at < peer->nonces.count; at++) {
        assert(compare_nonces(nonces + (at - 1) * size, nonces + at * size) != 0);
    }
    for (size_t index = 0; index < PATHS; index++) {
        audit_store(&path_at(peer, index)->sent);
    }
    writer_free(&peer->out);
    assert(peer->out.store_limits.bytes == 0);
    free(peer->frames.bytes);
    free(peer->packets.bytes);
    free(peer->nonces.bytes);
}

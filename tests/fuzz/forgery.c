#include "forgery.h"

int64_t take_move(input *from)
{
    int64_t choice = (int64_t)take(from);
    if (choice < 224) {
        return choice < 96 ? 0 : choice < 160 ? choice % 16 - 8 : choice - 200;
    }
    return (take(from) % 4 == 3 ? -1 : 1) * (INT64_C(1) << (choice - 224));
}

size_t take_path(input *from)
{
    size_t choice = take(from);
    return choice < 224 ? 0 : choice % (MAX_PATHS + 1);
}

static size_t take_size(input *from)
{
    size_t choice = take(from);
    return choice < 240 ? choice % 48 : (choice - 239) * 573;
}

static void put(text *out, const uint8_t *bytes, size_t size)
{
    size = smaller(size, sizeof out->bytes - out->size);
    memcpy(out->bytes + out->size, bytes, size);
    out->size += size;
}

static void put_number(text *out, uint64_t value, size_t size)
{
    uint8_t bytes[8];
    write_big_endian(bytes, value, size);
    put(out, bytes, size);
}

/* Returns where the bytes start that `end_length` will count. */
static size_t start_length(text *out)
{
    put_number(out, 0, FIELD_SIZE);
    return out->size;
}

static void end_length(text *out, size_t start)
{
    if (start < out->size) {
        write_length(out->bytes + start - FIELD_SIZE, out->size - start);
    }
}

void forge_raw(forger *peer, text *out)
{
    for (size_t count = take(peer->from) % 64; count > 0; count--) {
        put_number(out, take(peer->from), 1);
    }
}

static void put_stamp(forger *peer, text *out, unsigned number_bits)
{
    size_t choice = take(peer->from);
    peer->datagram += 1 + take_move(peer->from);
    put_number(out, clock_at(peer->now) - (choice < 192 ? 0 : UINT32_C(1) << choice % 16), 2);
    uint64_t number = (uint64_t)peer->datagram & ((UINT64_C(1) << number_bits) - 1);
    put_number(out, choice % 16 << number_bits | number, (number_bits + 4) / 8);
}

static void put_source(forger *peer, text *out)
{
    put_stamp(peer, out, NUMBER_BITS);
    for (bool is_sized = true; is_sized; peer->datagram += is_sized) {
        size_t choice = take(peer->from);
        size_t size = take_size(peer->from);
        is_sized = choice & CHUNK_SIZED;
        put_number(out, (choice & 0xe1) << 16, CHUNK_HEADER_SIZE);
        bool ends_short = is_sized && choice % 16 == 15;
        put_number(out, size + ends_short, is_sized ? FIELD_SIZE : 0);
        is_sized &= choice % 16 < 14;
        if (choice & CHUNK_FRAGMENT) {
            size_t index = choice & 16 ? (size_t)take_move(peer->from) : choice >> 2 & 3;
            put_number(out, index | (choice & 2 ? LAST_FRAGMENT : 0), FIELD_SIZE);
        }
        put(out, noise(choice), size);
    }
}

/* Parity of zeros, or of small bytes, solves to lengths that are accepted. */
static void put_parity(forger *peer, text *out, uint32_t word)
{
    static const uint8_t zeros[NOISE_SIZE];
    size_t choice = take(peer->from);
    size_t start = out->size;
    put(out, choice < 64 ? noise(choice) : zeros, (word >> 8 & 255) * (take(peer->from) % 32));
    for (size_t at = start + 1; choice >= 128 && at < out->size; at += 2 + choice % 32) {
        out->bytes[at] = (uint8_t)(choice / 4 % 32);
    }
}

static void put_coded(forger *peer, text *out, uint32_t word, bool has_source)
{
    put_number(out, take(peer->from) % 16, 1);
    size_t start = start_length(out);
    if (has_source) {
        put_source(peer, out);
    }
    end_length(out, start);
    put_parity(peer, out, word);
}

/* Returns what the reader has of that path, or NULL. */
static const receiving_path *put_slot_name(forger *peer, text *out)
{
    size_t number = take_path(peer->from);
    const receiving_path *path = number < MAX_PATHS ? peer->in->paths[number] : NULL;
    if (take(peer->from) < 192) {
        peer->named = path != NULL ? path->settled.next : 0;
    }
    peer->named += take_move(peer->from);
    put_number(out, number, 1);
    put_number(out, (uint64_t)peer->named, 4);
    return path;
}

/* One source of its choice, and perhaps those that the reader knows; the rest count as empty. */
static void put_mix(forger *peer, text *out)
{
    const receiving_path *path = put_slot_name(peer, out);
    size_t choice = take(peer->from);
    size_t shape = take(peer->from);
    mix_window window = {peer->named, shape < 224 ? 1 + shape % 8 : take(peer->from),
                         choice < 192 ? 0 : choice % 12, peer->mixes++};
    put_number(out, window.count << 24 | window.stride_bits << 16 | window.seed, 4);
    static text source;
    static uint8_t sum[2 * MAX_PACKET];
    source.size = 0;
    put_source(peer, &source);
    size_t width = LENGTH_SIZE + source.size;
    memset(sum, 0, width);
    add_source(sum, (span){source.bytes, source.size}, mix_weight(window.seed, choice / 4 % 4));
    for (size_t place = 0; path != NULL && choice % 4 < 3 && place < window.count; place++) {
        const stored_source *known = store_get(&path->known, mixed_slot(&window, place));
        if (known != NULL) {
            size_t size = LENGTH_SIZE + known->size;
            memset(sum + width, 0, size > width ? size - width : 0);
            width = size > width ? size : width;
            add_source(sum, source_of(known), mix_weight(window.seed, place));
        }
    }
    put(out, sum, choice % 4 == 2 ? smaller(width, take(peer->from)) : width);
}

/* It mostly follows the last that was coalesced, and has no runs. */
static void put_ack(forger *peer, text *out)
{
    const ack_coalescer *acks = &peer->in->acks;
    uint8_t frame[FRAME_HEADER_SIZE + ACK_SIZE];
    uint32_t sent_clock = clock_at(peer->now - take_seconds(peer->from));
    ack_fields ack = {acks->path, acks->serial, acks->end + 1 + take_move(peer->from),
                      sent_clock, peer->now,    0};
    write_ack(frame, ack, 0, peer->now);
    put(out, frame + FRAME_HEADER_SIZE, ACK_SIZE);
}

static void put_body(forger *peer, text *out, size_t type)
{
    if (type == FRAME_COPY) {
        put_slot_name(peer, out);
        put_source(peer, out);
    } else if (type == FRAME_REPAIR) {
        put_mix(peer, out);
    } else if (type == FRAME_ACK) {
        put_ack(peer, out);
    } else if (type == FRAME_DRAIN) {
        uint32_t word = PICK(peer->from, peer->words);
        put_number(out, word, WORD_SIZE);
        put_coded(peer, out, word, false);
    } else if (type == FRAME_PART) {
        size_t flags = take(peer->from);
        size_t inner = FRAME_COPY + flags % 2;
        put_number(out, (flags & ~(size_t)PART_TYPE_MASK) | inner, 1);
        if (flags & FIRST_PART) {
            put_body(peer, out, inner);
        } else {
            put(out, noise(flags), take_size(peer->from));
        }
    } else {
        forge_raw(peer, out);
    }
}

void forge_frames(forger *peer, text *out)
{
    static const uint8_t types[] = {FRAME_REPAIR, FRAME_COPY, FRAME_REPAIR, FRAME_PART,
                                    FRAME_DRAIN,  FRAME_ACK,  FRAME_COPY,   255};
    size_t choice = take(peer->from);
    bool are_alike = choice >= 224;
    input first = *peer->from;
    for (size_t count = 1 + choice % (are_alike ? 18 : 3); count > 0; count--) {
        *peer->from = are_alike ? first : *peer->from;
        size_t type = PICK(peer->from, types);
        put_number(out, type, 1);
        size_t start = start_length(out);
        put_body(peer, out, type);
        end_length(out, start);
    }
}

static void put_riders(forger *peer, text *out)
{
    size_t start = start_length(out);
    forge_frames(peer, out);
    end_length(out, start);
}

void forge_full_slot(forger *peer, text *out)
{
    size_t choice = take(peer->from);
    uint32_t word = choice & 1 ? PICK(peer->from, peer->words) : UNCODED;
    uint32_t flags = (uint32_t)choice << 24 & (HAS_STAMP | HAS_FRAMES);
    put_number(out, word | flags, WORD_SIZE);
    if (flags & HAS_STAMP) {
        put_stamp(peer, out, NUMBER_BITS);
    }
    if (flags & HAS_FRAMES) {
        put_riders(peer, out);
    }
    put_coded(peer, out, word, !(flags & HAS_STAMP));
}

void forge_short_slot(forger *peer, text *out)
{
    size_t flags = take(peer->from) | SHORT_SLOT;
    put_number(out, flags << 16, CHUNK_HEADER_SIZE);
    put_stamp(peer, out, SHORT_NUMBER_BITS);
    if (flags & SHORT_HAS_FRAMES) {
        put_riders(peer, out);
    }
    put(out, noise(flags), take_size(peer->from));
}

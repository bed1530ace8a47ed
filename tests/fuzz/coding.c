/* A libFuzzer target for the kernels, the encoder and the decoder. `make fuzz` runs it.

   The input picks a kernel and a code, and then drives a link. Honest slots must never give a
   wrong byte, whatever the matrix, loss and order. Dishonest ones must only do no harm. */
#include <stdlib.h>
#include <string.h>

#include "decoder.h"
#include "encoder.h"
#include "input.h"
#include "output.h"

#define MAX_SLOTS 400
#define LONGEST_SOURCE 1200
#define ALLOWANCE 40000 /* of work in most runs, which keeps the fuzzer quick */
#define LONG_ALLOWANCE 1000000

typedef struct {
    uint8_t *coded;
    size_t size;
    bool is_known;
} sent_slot;

typedef struct {
    stream_encoder encoder;
    stream_decoder decoder;
    sent_slot slots[MAX_SLOTS];
    size_t count;
    uint64_t first_index;
    uint64_t encoding_effort;
    uint64_t allowance;
    bool is_honest;
} lossy_link;

enum { PASS, LOSE, LOSE_MANY, PASS_MANY, PASS_EARLIER, FORGE, ACTIONS };

static size_t noise_seed;

/* Exactly `size` bytes, so that the sanitizer sees any access beyond them. */
static uint8_t *new_noise(size_t size)
{
    assert(size <= NOISE_SIZE);
    return memcpy(malloc(size), noise(noise_seed++), size);
}

static void check_kernel(input *from)
{
    size_t kernel_count = 1;
    while (gf_kernels()[kernel_count].name != NULL) {
        kernel_count++;
    }
    gf_add_scaled = gf_kernels()[take(from) % kernel_count].add_scaled;
    size_t skip = take(from) % 32;
    size_t size = skip + take(from);
    uint8_t weight = (uint8_t)take(from);
    uint8_t *source = new_noise(size);
    uint8_t *before = new_noise(size);
    uint8_t *after = memcpy(malloc(size), before, size);
    gf_add_scaled(after + skip, source + skip, weight, size - skip);
    for (size_t at = 0; at < size; at++) {
        assert(after[at] == (before[at] ^ (at < skip ? 0 : gf_product[weight][source[at]])));
    }
    free(source);
    free(before);
    free(after);
}

static void open_link(lossy_link *link, input *from)
{
    size_t longest = take(from) != 77 ? 16 : MAX_DELAY;
    link->allowance = longest == MAX_DELAY ? LONG_ALLOWANCE : ALLOWANCE;
    size_t T = 1 + take(from) % longest;
    size_t B = 1 + take(from) % T;
    size_t N = 1 + take(from) % B;
    size_t lanes = 1 + take(from) % (longest == MAX_DELAY ? 4 : MAX_LANES);
    size_t k = T - N + 1;
    size_t weight_mask = take(from) | 1; /* few weights make dependent equations common */
    uint8_t *matrix = new_noise(k * B);
    for (size_t at = 0; at < k * B; at++) {
        size_t lag = k + at % B - at / B;
        matrix[at] &= lag <= T ? weight_mask : 0;
    }
    stream_code code;
    assert(code_init(&code, matrix, k * B, T, B, N, lanes) == CODING_OK);
    assert(encoder_init(&link->encoder, &code) == CODING_OK);
    assert(code_init(&code, matrix, k * B, T, B, N, lanes) == CODING_OK);
    assert(decoder_init(&link->decoder, &code, LONGEST_SOURCE) == CODING_OK);
    free(matrix);
    link->first_index = (UINT64_C(1) << take(from) % 62) - 1;
    link->is_honest = true;
}

static void close_link(lossy_link *link)
{
    encoder_release(&link->encoder);
    decoder_release(&link->decoder);
    for (size_t at = 0; at < link->count; at++) {
        free(link->slots[at].coded);
    }
}

static bool check_repair(void *context, uint64_t index, const uint8_t *source, size_t size)
{
    lossy_link *link = context;
    note_number(index);
    note_bytes((span){source, size});
    if (!link->is_honest) {
        free(size > 0 ? memcpy(malloc(size), source, size) : NULL);
        return true;
    }
    assert(index - link->first_index < link->count);
    sent_slot *slot = &link->slots[index - link->first_index];
    assert(size == read_length(slot->coded + 1));
    assert(size == 0 || memcmp(source, slot->coded + CODED_HEADER_SIZE, size) == 0);
    assert(!slot->is_known);
    slot->is_known = true;
    return true;
}

static void pass(lossy_link *link, size_t number)
{
    sent_slot *slot = &link->slots[number];
    coding_status status = decoder_decode(&link->decoder, link->first_index + number, slot->coded,
                                          slot->size, check_repair, link);
    assert(status == CODING_OK || !link->is_honest);
}

static bool may_go_on(const lossy_link *link)
{
    return link->count < MAX_SLOTS &&
           link->encoding_effort + link->decoder.effort < link->allowance;
}

static void send_slots(lossy_link *link, input *from, size_t count, bool arrive)
{
    size_t scale = take(from);
    size_t size = scale * scale * LONGEST_SOURCE / (255 * 255);
    for (; count > 0 && may_go_on(link); count--) {
        size_t width = encoder_next_width(&link->encoder);
        assert(width <= encoder_widest(&link->encoder));
        sent_slot *slot = &link->slots[link->count++];
        slot->size = CODED_HEADER_SIZE + size + link->encoder.code.B * width;
        link->encoding_effort += slot->size + link->encoder.code.k * link->encoder.code.B;
        slot->coded = malloc(slot->size);
        uint8_t *source = new_noise(size);
        assert(encoder_encode(&link->encoder, source, size, width, slot->coded) == CODING_OK);
        note_bytes((span){slot->coded, slot->size});
        free(source);
        if (arrive) {
            pass(link, link->count - 1);
        }
    }
}

/* A slot of nearly the right shape, near the newest or far from it, with any bytes. */
static void forge(lossy_link *link, input *from)
{
    uint64_t index = link->first_index + link->count + take(from) - 128;
    if (take(from) > 250) {
        index += UINT64_C(1) << take(from) % 64;
    }
    size_t source_size = take(from) * 5;
    size_t size = CODED_HEADER_SIZE + source_size + link->decoder.code.B * take(from);
    if (take(from) > 250) {
        size = take(from);
    }
    size = smaller(size, NOISE_SIZE);
    uint8_t *coded = new_noise(size);
    size_t mask = take(from);
    for (size_t at = 0; at < size; at++) {
        coded[at] &= mask;
    }
    if (size >= CODED_HEADER_SIZE) {
        coded[0] = (uint8_t)take(from);
        write_length(coded + 1, source_size);
    }
    link->is_honest = false;
    link->encoding_effort += size;
    decoder_decode(&link->decoder, index, coded, size, check_repair, link);
    free(coded);
}

static void act(lossy_link *link, input *from, bool may_forge)
{
    size_t action = take(from) % (may_forge ? ACTIONS : FORGE);
    if (action == FORGE) {
        forge(link, from);
    } else if (action != PASS_EARLIER) {
        size_t count = action == PASS || action == LOSE ? 1 : take(from);
        send_slots(link, from, count, action == PASS || action == PASS_MANY);
    } else if (link->count > 0) {
        pass(link, link->count - 1 - take(from) % link->count);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    gf_init();
    input from = {bytes, size};
    noise_seed = take(&from);
    check_kernel(&from);
    lossy_link link = {0};
    open_link(&link, &from);
    bool may_forge = take(&from) % 4 == 3;
    while (from.left > 0 && may_go_on(&link)) {
        act(&link, &from, may_forge);
    }
    close_link(&link);
    return 0;
}

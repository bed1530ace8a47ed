#include "decoder.h"

#include <stdlib.h>
#include <string.h>

/* A slot may arrive at least this many slots late and still take part in repairs. */
#define REORDER_SLOTS 48
#define MAX_INDEX (UINT64_C(1) << 62)

/* Steps of effort to look at a slot and to call a kernel, and the bytes that one step adds. */
#define LOOK_EFFORT 2
#define CALL_EFFORT 12
#define BYTES_PER_EFFORT 16

/* What one call works on. */
typedef struct {
    stream_decoder *decoder;
    const stream_code *code;
    decoder_lane *lane;
    size_t lane_number;
    repair_sink sink;
    void *context;
} decoding;

/* The slots that one slot's parities cover and that are not yet whole, by their lag. */
typedef struct {
    size_t count;
    uint8_t lags[MAX_DELAY];
} gap_list;

coding_status decoder_init(stream_decoder *decoder, const stream_code *code, size_t max_source)
{
    decoder->code = *code;
    if (max_source < 1 || max_source > MAX_SOURCE) {
        return CODING_MALFORMED;
    }
    decoder->max_source = max_source;
    decoder->max_width = symbol_width(code, max_source);
    decoder->window_size = power_of_two_from(code->k + code->B + REORDER_SLOTS / code->lanes);
    size_t entries = decoder->window_size * code->lanes;
    decoder->windows = calloc(entries, sizeof(window_entry));
    if (decoder->windows == NULL) {
        return CODING_NO_MEMORY;
    }
    for (size_t at = 0; at < entries; at++) {
        decoder->windows[at].position = INT64_MIN;
    }
    for (size_t lane = 0; lane < code->lanes; lane++) {
        window_entry *window = decoder->windows + lane * decoder->window_size;
        decoder->lanes[lane] = (decoder_lane){window, -1, -1};
    }
    return CODING_OK;
}

void decoder_release(stream_decoder *decoder)
{
    if (decoder->windows != NULL) {
        for (size_t at = 0; at < decoder->window_size * decoder->code.lanes; at++) {
            free(decoder->windows[at].symbols.bytes);
            equations_clear(&decoder->windows[at].diagonal);
        }
    }
    free(decoder->windows);
    decoder->windows = NULL;
    code_release(&decoder->code);
}

/* The entry for a position inside the window, cleared of whatever slot had it before. */
static window_entry *entry_at(const decoding *work, int64_t position)
{
    size_t at = (size_t)((uint64_t)position & (work->decoder->window_size - 1));
    window_entry *entry = &work->lane->window[at];
    if (entry->position != position) {
        entry->position = position;
        entry->known_count = 0;
        memset(entry->known, 0, sizeof entry->known);
        equations_clear(&entry->diagonal);
    }
    return entry;
}

static bool is_known(const decoding *work, const window_entry *entry, size_t symbol)
{
    return entry->known_count == work->code->k || entry->known[symbol / 8] >> (symbol % 8) & 1;
}

/* Symbols were stored as wide as the parities that gave them: close them up to their own width. */
static coding_status report_repair(const decoding *work, window_entry *entry)
{
    symbol_buffer *symbols = &entry->symbols;
    size_t size = symbols->width < LENGTH_SIZE ? 0 : read_length(symbols->bytes);
    size_t width = symbol_width(work->code, size);
    if (width > symbols->width) {
        return CODING_MALFORMED;
    }
    for (size_t symbol = 1; symbol < work->code->k && 0 < width && width < symbols->width;
         symbol++) {
        memmove(symbols->bytes + symbol * width, symbols->bytes + symbol * symbols->width, width);
    }
    symbols->width = width;
    uint64_t index = (uint64_t)entry->position * work->code->lanes + work->lane_number;
    const uint8_t *source = size > 0 ? symbols->bytes + LENGTH_SIZE : NULL;
    return work->sink(work->context, index, source, size) ? CODING_OK : CODING_NO_MEMORY;
}

static coding_status learn_symbol(const decoding *work, int64_t diagonal, const equation *solved)
{
    size_t symbol = solved->pivot;
    window_entry *entry = entry_at(work, diagonal + (int64_t)symbol);
    symbol_buffer *symbols = &entry->symbols;
    if (is_known(work, entry, symbol)) {
        return CODING_OK;
    }
    if (entry->known_count == 0 && !symbols_reserve(symbols, work->code, solved->width)) {
        return CODING_NO_MEMORY;
    }
    if (symbols->width > 0) {
        uint8_t *place = symbols->bytes + symbol * symbols->width;
        size_t width = smaller(symbols->width, solved->width);
        memcpy(place, solved->bytes + work->code->k, width);
        memset(place + width, 0, symbols->width - width);
    }
    entry->known[symbol / 8] |= (uint8_t)(1 << (symbol % 8));
    entry->known_count++;
    return entry->known_count == work->code->k ? report_repair(work, entry) : CODING_OK;
}

static coding_status learn_solved(const decoding *work, window_entry *start)
{
    coding_status status = CODING_OK;
    while (status == CODING_OK) {
        equation *solved = equations_take_solved(&start->diagonal, work->code->k);
        if (solved == NULL) {
            break;
        }
        status = learn_symbol(work, start->position, solved);
        free(solved);
    }
    return status;
}

static void count_additions(const decoding *work, size_t count, size_t width)
{
    work->decoder->effort += count * (CALL_EFFORT + width / BYTES_PER_EFFORT);
}

/* A new row is scaled, and each other row is added to it, has it added and is checked. */
static void count_elimination(const decoding *work, const equation *system, size_t width)
{
    if (system != NULL && system->width > width) {
        width = system->width;
    }
    size_t row_size = work->code->k + width;
    work->decoder->effort += row_size;
    count_additions(work, 3 * (equations_count(system) + 1), row_size);
}

static coding_status take_source(const decoding *work, int64_t position, const uint8_t *source,
                                 size_t size)
{
    size_t k = work->code->k;
    window_entry *entry = entry_at(work, position);
    if (entry->known_count == k) {
        return CODING_OK;
    }
    if (!symbols_store(&entry->symbols, work->code, source, size)) {
        return CODING_NO_MEMORY;
    }
    entry->known_count = k;
    coding_status status = CODING_OK;
    bool overtaken = position < work->lane->newest;
    for (size_t symbol = 0; overtaken && symbol < k && status == CODING_OK; symbol++) {
        window_entry *start = entry_at(work, position - (int64_t)symbol);
        if (start->diagonal != NULL) {
            count_elimination(work, start->diagonal, entry->symbols.width);
        }
        equations_substitute(&start->diagonal, k, &entry->symbols, symbol);
        status = learn_solved(work, start);
    }
    return status;
}

static void find_gaps(const decoding *work, int64_t position, size_t age, gap_list *gaps)
{
    gaps->count = 0;
    for (size_t lag = 1; lag <= age; lag++) {
        if (entry_at(work, position - (int64_t)lag)->known_count < work->code->k) {
            gaps->lags[gaps->count++] = (uint8_t)lag;
        }
    }
}

/* Looks at the gaps, which are few, and not at the parity's terms, which can be hundreds. */
static bool has_unknown(const decoding *work, int64_t position, const gap_list *gaps, size_t parity)
{
    const stream_code *code = work->code;
    for (size_t at = 0; at < gaps->count; at++) {
        size_t lag = gaps->lags[at];
        if (lag <= parity || lag > code->k + parity) {
            continue;
        }
        size_t symbol = code->k + parity - lag;
        if (code->matrix[symbol * code->B + parity] != 0 &&
            !is_known(work, entry_at(work, position - (int64_t)lag), symbol)) {
            return true;
        }
    }
    return false;
}

static coding_status take_parity(const decoding *work, int64_t position, size_t age, size_t parity,
                                 const uint8_t *sum, size_t width)
{
    const stream_code *code = work->code;
    equation *added = equation_new(code->k, sum, width, work->decoder->max_width);
    if (added == NULL) {
        return CODING_NO_MEMORY;
    }
    for (size_t at = code->first_term[parity]; at < code->first_term[parity + 1]; at++) {
        code_term term = code->terms[at];
        if (term.lag > age) {
            continue;
        }
        const window_entry *entry = entry_at(work, position - term.lag);
        if (is_known(work, entry, term.symbol)) {
            add_symbol(added->bytes + code->k, width, &entry->symbols, term.symbol, term.weight);
        } else {
            added->bytes[term.symbol] = term.weight;
        }
    }
    window_entry *start = entry_at(work, position - (int64_t)(code->k + parity));
    count_additions(work, code->first_term[parity + 1] - code->first_term[parity], width);
    count_elimination(work, start->diagonal, width);
    equations_add(&start->diagonal, added, code->k);
    return learn_solved(work, start);
}

static coding_status take_parities(const decoding *work, int64_t position, size_t age,
                                   const uint8_t *sums, size_t width)
{
    gap_list gaps;
    find_gaps(work, position, age, &gaps);
    work->decoder->effort += LOOK_EFFORT * (age + gaps.count * work->code->B);
    coding_status status = CODING_OK;
    for (size_t parity = 0; parity < work->code->B && status == CODING_OK; parity++) {
        if (has_unknown(work, position, &gaps, parity)) {
            status = take_parity(work, position, age, parity, sums + parity * width, width);
        }
    }
    return status;
}

/* Moves the window on if need be. Returns false if the slot's diagonals have left it. */
static bool enter_window(const decoding *work, int64_t position)
{
    decoder_lane *lane = work->lane;
    if (position > lane->newest + 1) {
        lane->last_missed = position - 1;
    }
    if (position > lane->newest) {
        lane->newest = position;
    }
    uint64_t reach = (uint64_t)(lane->newest - position) + work->code->k + work->code->B;
    return reach <= work->decoder->window_size;
}

coding_status decoder_decode(stream_decoder *decoder, uint64_t index, const uint8_t *coded,
                             size_t coded_size, repair_sink sink, void *context)
{
    const stream_code *code = &decoder->code;
    if (coded_size < CODED_HEADER_SIZE || index >= MAX_INDEX) {
        return CODING_MALFORMED;
    }
    size_t age = coded[0];
    size_t source_size = read_length(coded + 1);
    if (source_size > decoder->max_source || source_size > coded_size - CODED_HEADER_SIZE) {
        return CODING_MALFORMED;
    }
    const uint8_t *source = coded + CODED_HEADER_SIZE;
    size_t parity_size = coded_size - CODED_HEADER_SIZE - source_size;
    size_t width = parity_size / code->B;
    size_t lane_number = (size_t)(index % code->lanes);
    int64_t position = (int64_t)(index / code->lanes);
    if (width * code->B != parity_size || width > decoder->max_width || age > code->T ||
        (int64_t)age > position) {
        return CODING_MALFORMED;
    }
    decoding work = {decoder, code, &decoder->lanes[lane_number], lane_number, sink, context};
    if (!enter_window(&work, position)) {
        return CODING_OK;
    }
    coding_status status = take_source(&work, position, source, source_size);
    bool covers_a_gap = work.lane->last_missed >= position - (int64_t)age;
    if (covers_a_gap && !decoder->skips_parity && status == CODING_OK) {
        status = take_parities(&work, position, age, source + source_size, width);
    }
    return status;
}

/* Gets missing sources back: from copies, from window repair and from the streaming codes. */
#include <math.h>
#include <stdlib.h>

#include "reader.h"

/* Work outside the decoders, in their steps */
enum { EFFORT_PER_REPAIR = 500, EFFORT_PER_MATRIX_ENTRY = 40, EFFORT_PER_STORE_STEP = 2 };

/* Long enough for a report to reach the sender, and for its first mixes to come. */
static const double KEEPING_TIME = 3.0;

/* Seconds without repair, beyond the deadline, that show that the sender has stopped it. */
static const double REPAIR_PAUSE = 1.5;

static bool is_in_debt(reader *in, double now)
{
    effort_budget *budget = &in->budget;
    double earned = (now - budget->settled_at) * budget->per_second;
    budget->spent = fmax(budget->spent + (double)in->in.effort - earned, 0);
    budget->settled_at = now;
    in->in.effort = 0;
    return budget->spent > budget->reserve;
}

static outcome worse(outcome left, outcome right)
{
    return left > right ? left : right;
}

static void note_repair(reader *in, double now)
{
    in->in.repair_seen_until = now + in->in.deadline + REPAIR_PAUSE;
}

void tell_urgent(reader *in, receiving_path *path)
{
    if (!path->told_urgent) {
        path->told_urgent = true;
        in->hooks.on_event(in->hooks.context, EVENT_URGENT, path->number, 0, (span){0});
    }
}

void keep_sources(const reader *in, receiving_path *path, double now)
{
    if (in->has_mixes) {
        path->keeps_until = now + in->in.deadline + KEEPING_TIME;
    }
}

void forget_sources(receiving_path *path)
{
    store_free(&path->known);
    if (path->unmixer != NULL) {
        unmixer_forget(path->unmixer, INT64_MAX);
        free(path->unmixer);
        path->unmixer = NULL;
    }
}

static outcome take_source(reader *in, receiving_path *path, int64_t slot, span source,
                           bool repaired, double now)
{
    if (!arrivals_record(&path->settled, slot, now)) {
        return FAILED;
    }
    if (now < path->keeps_until) {
        /* A mix covers one deadline, and may be held up on its way. */
        store_trim(&path->known, now - 2 * in->in.deadline - in->in.patience);
        store_put(&path->known, slot, source, now);
        in->in.effort += path->known.steps * EFFORT_PER_STORE_STEP;
        path->known.steps = 0;
    }
    in->in.effort += repaired ? EFFORT_PER_REPAIR : 0;
    return source.size > 0 ? intake_source(&in->in, source, repaired, now) : TAKEN;
}

static outcome take_solved(reader *in, receiving_path *path, double now)
{
    uint8_t source[MAX_PACKET];
    size_t size;
    int64_t slot = 0;
    outcome result = TAKEN;
    while (unmixer_take(path->unmixer, &slot, source, &size)) {
        if (size > MAX_PACKET) {
            result = worse(result, VIOLATION);
        } else if (arrivals_lacks(&path->settled, slot)) {
            tell_urgent(in, path);
            result = worse(result, take_source(in, path, slot, (span){source, size}, true, now));
        }
    }
    in->in.effort += path->unmixer->effort;
    path->unmixer->effort = 0;
    return result;
}

outcome settle_source(reader *in, receiving_path *path, int64_t slot, span source, bool repaired,
                      double now)
{
    outcome result = take_source(in, path, slot, source, repaired, now);
    if (path->unmixer == NULL || path->unmixer->count == 0) {
        return result;
    }
    if (is_in_debt(in, now)) {
        unmixer_forget(path->unmixer, INT64_MAX);
        return result;
    }
    unmixer_substitute(path->unmixer, slot, source);
    return worse(result, take_solved(in, path, now));
}

static outcome take_copy(reader *in, receiving_path *path, int64_t slot, span source, double now)
{
    in->counts->copies_received++;
    tell_urgent(in, path);
    if (!arrivals_lacks(&path->settled, slot)) {
        in->counts->needless_copies++;
        return TAKEN;
    }
    if (is_in_debt(in, now)) {
        in->counts->drops.repair_budget++;
        return TAKEN;
    }
    return settle_source(in, path, slot, source, true, now);
}

static outcome take_mix(reader *in, receiving_path *path, int64_t last, span body, double now)
{
    const uint8_t *fields = consume(&body, REPAIR_HEADER_SIZE - SLOT_NAME_SIZE);
    if (fields == NULL || fields[0] < 1 || fields[0] > MAX_MIXED || fields[1] > MAX_STRIDE_BITS ||
        body.size < LENGTH_SIZE) {
        return VIOLATION;
    }
    mix_window window = {last, fields[0], fields[1], (uint16_t)read_big_endian(fields + 2, 2)};
    keep_sources(in, path, now);
    if (is_in_debt(in, now)) {
        in->counts->drops.repair_budget++;
        return TAKEN;
    }
    if (path->unmixer == NULL && (path->unmixer = calloc(1, sizeof(unmixer))) == NULL) {
        return FAILED;
    }
    /* An equation is of no more use once no later mix can hold its oldest unknown. */
    int64_t reach = (int64_t)(window.count << window.stride_bits);
    int64_t oldest_kept = path->known.first < path->known.end ? path->known.first : last;
    int64_t oldest = oldest_kept < last ? oldest_kept : last;
    unmixer_forget(path->unmixer, oldest - 2 * reach - MAX_MIXED);
    unmixer_add(path->unmixer, &window, body, &path->settled, &path->known);
    return take_solved(in, path, now);
}

outcome recover_by_frame(reader *in, frame found, double now)
{
    const uint8_t *name = consume(&found.body, SLOT_NAME_SIZE);
    if (name == NULL || name[0] >= in->path_count || found.body.size > MAX_PACKET) {
        return VIOLATION;
    }
    receiving_path *path = reader_path(in, name[0]);
    if (path == NULL) {
        return FAILED;
    }
    note_repair(in, now);
    int64_t slot = arrivals_expand(&path->settled, read_big_endian(name + 1, 4));
    return (found.type == FRAME_COPY ? take_copy : take_mix)(in, path, slot, found.body, now);
}

static void free_decoder(running_decoder *ended)
{
    if (ended->decoder != NULL) {
        decoder_release(ended->decoder);
        free(ended->decoder);
    }
    *ended = (running_decoder){0};
}

void free_decoders(reader *in)
{
    for (size_t at = 0; at < MAX_DECODERS; at++) {
        free_decoder(&in->decoders[at]);
    }
}

static running_decoder new_decoder(reader *in, size_t path, uint32_t word, double now)
{
    running_decoder made = {path, word, NULL};
    stream_code code;
    if (is_in_debt(in, now)) {
        in->counts->drops.repair_budget++;
    } else if (in->hooks.find_code(in->hooks.context, word, now, &code)) {
        in->in.effort += code.k * code.B * EFFORT_PER_MATRIX_ENTRY;
        if ((made.decoder = calloc(1, sizeof(stream_decoder))) == NULL) {
            code_release(&code);
        } else if (decoder_init(made.decoder, &code, MAX_PACKET) != CODING_OK) {
            free_decoder(&made);
        }
    }
    return made;
}

static stream_decoder *find_decoder(reader *in, size_t path, uint32_t word, double now)
{
    running_decoder *decoders = in->decoders;
    size_t at = 0;
    while (at < MAX_DECODERS && (decoders[at].word != word || decoders[at].path != path)) {
        at++;
    }
    running_decoder found = at < MAX_DECODERS ? decoders[at] : new_decoder(in, path, word, now);
    if (found.decoder != NULL) {
        if (at == MAX_DECODERS) {
            free_decoder(&decoders[--at]);
        }
        memmove(decoders + 1, decoders, at * sizeof found);
        decoders[0] = found;
    }
    return found.decoder;
}

typedef struct {
    reader *in;
    receiving_path *path;
    double now;
    outcome result;
} decoding;

static bool take_decoded(void *context, uint64_t index, const uint8_t *source, size_t size)
{
    decoding *work = context;
    int64_t slot = (int64_t)index;
    /* A draining code sees later slots as empty, so only a source with bytes proves anything. */
    if (size > 0 && arrivals_lacks(&work->path->settled, slot)) {
        outcome result =
            settle_source(work->in, work->path, slot, (span){source, size}, true, work->now);
        work->result = worse(work->result, result);
    }
    return work->result != FAILED;
}

outcome recover_by_code(reader *in, receiving_path *path, uint32_t word, int64_t slot, span coded,
                        double now)
{
    stream_decoder *decoder = word == UNCODED ? NULL : find_decoder(in, path->number, word, now);
    if (decoder == NULL) {
        return TAKEN;
    }
    note_repair(in, now);
    decoder->skips_parity = is_in_debt(in, now);
    in->counts->drops.repair_budget += decoder->skips_parity;
    decoding work = {in, path, now, TAKEN};
    coding_status status =
        decoder_decode(decoder, (uint64_t)slot, coded.bytes, coded.size, take_decoded, &work);
    in->in.effort += decoder->effort;
    decoder->effort = 0;
    if (status == CODING_OK) {
        return work.result;
    }
    return status == CODING_MALFORMED ? VIOLATION : FAILED;
}

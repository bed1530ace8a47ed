#include "copies.h"

#include <math.h>

#include "frames.h"

static void settle_range(const source_store *sent, int64_t start, int64_t end)
{
    for (int64_t slot = start > sent->first ? start : sent->first; slot < end && slot < sent->end;
         slot++) {
        stored_source *source = store_get(sent, slot);
        if (source != NULL) {
            source->is_settled = true;
        }
    }
}

void settle_sources(sending_path *path, int64_t end, span runs)
{
    bool is_settled = true;
    for (const uint8_t *length; (length = consume(&runs, FIELD_SIZE)); is_settled = !is_settled) {
        int64_t start = end - read_big_endian(length, FIELD_SIZE);
        if (is_settled) {
            settle_range(&path->sent, start, end);
        }
        end = start;
    }
    if (is_settled) {
        settle_range(&path->sent, path->sent.first, end);
    }
    store_trim(&path->sent, -INFINITY);
}

static double next_copy_at(const stored_source *source, bool is_missing, const timetable *times)
{
    double born = source->stored_at;
    double last = born + (is_missing || source->copies > 0 ? times->last_age : times->blind_age);
    double due;
    if (source->copies == 0) {
        due = fmin(is_missing ? born : fmax(born + times->unheard_age, times->unheard_from), last);
    } else if (source->copied_at > last - times->least_interval / 2) {
        due = INFINITY;
    } else {
        due = source->copied_at + times->interval;
        due = source->copies < times->max_copies && due < last - times->least_interval ? due : last;
    }
    return due <= born + times->late_age ? due : INFINITY;
}

double make_copies(writer *out, sending_path *path, const timetable *times, double now,
                   batch *first, batch *further)
{
    source_store *sent = &path->sent;
    double wake_at = INFINITY;
    store_trim(sent, now - out->deadline);
    for (int64_t slot = sent->first; slot < sent->end; slot++) {
        stored_source *source = store_get(sent, slot);
        if (source == NULL || source->is_settled || source->size == 0 ||
            now - source->stored_at > times->late_age) {
            continue;
        }
        bool is_missing = slot < times->confirmed_end && source->stored_at < times->missing_before;
        double due = next_copy_at(source, is_missing, times);
        if (due <= now) {
            if ((double)(first->size + (further != first ? further->size : 0)) >= times->allowance) {
                continue;
            }
            batch *frames = source->copies > 0 ? further : first;
            uint8_t *at = add_slot_frame(frames, FRAME_COPY, path->number, slot, source->size);
            if (at == NULL) {
                break;
            }
            memcpy(at, source->bytes, source->size);
            out->counts->copies++;
            source->copies += source->copies < UINT8_MAX;
            source->copied_at = now;
            due = next_copy_at(source, is_missing, times);
        }
        wake_at = fmin(wake_at, due);
        /* Later slots that are also unheard of are younger, and have had no copy either. */
        if (!is_missing && source->copies == 0) {
            break;
        }
    }
    return wake_at;
}

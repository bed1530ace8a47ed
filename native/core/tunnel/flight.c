#include "flight.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { FEWEST_ROWS = 8 };

/* A path that has had no slot for this long carries only answers, which nobody will ask about. */
static const double QUIET_TIME = 1.0;
/* What a policer cannot take is dropped, not owed. */
static const double LONGEST_DEBT = 0.25;

bool flight_init(flight *sent, mark start, size_t max_rows)
{
    flight_row *rows = malloc(FEWEST_ROWS * sizeof(flight_row));
    *sent = (flight){.rows = rows, .capacity = FEWEST_ROWS, .max_rows = max_rows};
    if (rows != NULL) {
        flight_restart(sent, start);
    }
    return rows != NULL;
}

void flight_restart(flight *sent, mark start)
{
    sent->rows[0] = (flight_row){start, 0};
    sent->first = 0;
    sent->end = 1;
    sent->heard = start;
    sent->last_slot_at = start.time;
}

void flight_free(flight *sent)
{
    free(sent->rows);
    sent->rows = NULL;
}

static void make_room(flight *sent)
{
    sent->first += sent->end - sent->first >= sent->max_rows;
    if (sent->end < sent->capacity) {
        return;
    }
    size_t capacity = 2 * (sent->end - sent->first) + FEWEST_ROWS;
    flight_row *rows = malloc(capacity * sizeof(flight_row));
    if (rows == NULL) {
        rows = sent->rows;
        capacity = sent->capacity;
        sent->first = sent->end - 1;
    }
    memmove(rows, sent->rows + sent->first, (sent->end - sent->first) * sizeof(flight_row));
    if (rows != sent->rows) {
        free(sent->rows);
    }
    sent->rows = rows;
    sent->capacity = capacity;
    sent->end -= sent->first;
    sent->first = 0;
}

void flight_add(flight *sent, mark totals)
{
    mark last = sent->rows[sent->end - 1].after;
    double size = totals.size - last.size;
    double now = totals.time;
    if (totals.end > last.end) {
        sent->last_slot_at = now;
    }
    if (last.time - sent->last_slot_at <= QUIET_TIME) { /* or it replaces the last row */
        make_room(sent);
        sent->end++;
    }
    sent->rows[sent->end - 1] = (flight_row){totals, size};
    if (sent->rate > 0) {
        sent->free_at = fmax(sent->free_at, now) + size / sent->rate;
    }
    if (sent->limit > 0) {
        double paid_until = fmax(sent->paid_until, now) + size / sent->limit;
        sent->paid_until = fmin(paid_until, now + LONGEST_DEBT);
    }
}

/* Returns the first row that ends after the slot and left after the time, or `end`. */
static size_t search(const flight *sent, int64_t slot, double time)
{
    size_t low = sent->first;
    size_t high = sent->end;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (sent->rows[middle].after.end > slot && sent->rows[middle].after.time > time) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    return low;
}

static size_t row_of(const flight *sent, int64_t slot)
{
    return search(sent, slot, -INFINITY);
}

void flight_forget(flight *sent, int64_t slot)
{
    size_t row = row_of(sent, slot);
    sent->first = row > sent->first ? row - 1 : row;
}

double flight_size_of(const flight *sent, int64_t slot)
{
    size_t at = row_of(sent, slot);
    if (at == sent->first || at == sent->end) {
        return 0;
    }
    const flight_row *row = &sent->rows[at];
    return row->size / (double)(row->after.end - row[-1].after.end);
}

bool flight_after(const flight *sent, int64_t slot, mark *found)
{
    size_t at = row_of(sent, slot);
    if (at == sent->first || at == sent->end) {
        return false;
    }
    *found = sent->rows[at].after;
    found->size -= flight_size_of(sent, slot) * (double)(found->end - slot - 1);
    found->end = slot + 1;
    return true;
}

int64_t flight_end_at(const flight *sent, double time)
{
    size_t row = search(sent, INT64_MIN, time);
    return sent->rows[row > sent->first ? row - 1 : row].after.end;
}

int64_t flight_next_spaced(const flight *sent, int64_t slot, double rate)
{
    for (size_t at = row_of(sent, slot - 1); at + 1 < sent->end; at++) {
        mark before = sent->rows[at].after;
        const flight_row *row = &sent->rows[at + 1];
        double slots = (double)(row->after.end - before.end);
        if (before.end >= slot && (row->after.time - before.time) * rate * slots > row->size) {
            return before.end;
        }
    }
    return sent->rows[sent->end - 1].after.end;
}

/* Returns the total before those of a row's bytes that came after the slot last heard of. */
static double unheard_from(const flight *sent, const flight_row *row)
{
    return fmax(row->after.size - row->size, sent->heard.size);
}

busy_spell flight_hear(flight *sent, mark left)
{
    busy_spell best = {0, 1, 0};
    size_t last = row_of(sent, left.end - 1);
    for (size_t at = row_of(sent, sent->heard.end - 1); at <= last && at < sent->end; at++) {
        const flight_row *row = &sent->rows[at];
        double before = unheard_from(sent, row);
        /* A packet keeps the link busy from its own sending, or the previous one's departure. */
        double busy_from = fmax(row->after.time, sent->heard.time);
        busy_spell spell = {left.size - before, left.time - busy_from, 0};
        if (row->after.size > before && best.time > 0 &&
            spell.size * best.time > best.size * spell.time) {
            best = spell;
        }
        if (at > sent->first && row->after.end > row[-1].after.end) {
            best.in_slots += fmax(fmin(row->after.size, left.size) - before, 0);
        }
    }
    sent->heard = left;
    return best;
}

void flight_hear_ping(flight *sent, double time)
{
    size_t row = search(sent, INT64_MIN, time);
    if (row > sent->first) {
        sent->heard.size = fmax(sent->heard.size, sent->rows[row - 1].after.size);
    }
    flight_set_rate(sent, sent->rate);
}

void flight_set_rate(flight *sent, double rate)
{
    sent->rate = rate;
    sent->free_at = sent->heard.time;
    for (size_t at = row_of(sent, sent->heard.end - 1); at < sent->end && rate > 0; at++) {
        const flight_row *row = &sent->rows[at];
        double size = row->after.size - unheard_from(sent, row);
        if (size > 0) {
            sent->free_at = fmax(sent->free_at, row->after.time) + size / rate;
        }
    }
}

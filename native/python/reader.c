/* Reader: the Python face of the receiving half. */
#include <math.h>

#include "bindings.h"
#include "reader.h"

/* These fit in the smallest packet. Odd, so that an ACK that is cut says nothing of older slots. */
enum { MAX_REPORTED_RUNS = 241 };

typedef struct {
    PyObject_HEAD
    reader in;
    PyObject *counters;
    PyObject *find_code;
    PyObject *sessions; /* holds on to the keys */
    PyObject *events;   /* of the call in progress, or NULL */
} ReaderObject;

static reader *reader_of(PyObject *self)
{
    return &((ReaderObject *)self)->in;
}

static void on_event(void *context, unsigned kind, size_t path, double value, span bytes)
{
    ReaderObject *self = context;
    if (PyErr_Occurred() || (self->events == NULL && (self->events = PyList_New(0)) == NULL) ||
        !append_new(self->events,
                    Py_BuildValue("IndN", kind, (Py_ssize_t)path, value, new_bytes(bytes)))) {
        self->in.failed = true;
    }
}

static bool find_code(void *context, uint32_t word, double now, stream_code *code)
{
    ReaderObject *self = context;
    PyObject *description =
        PyErr_Occurred() ? NULL : PyObject_CallFunction(self->find_code, "Id", word, now);
    bool found = description != NULL && description != Py_None && parse_code(description, code);
    Py_XDECREF(description);
    self->in.failed |= PyErr_Occurred() != NULL;
    return found;
}

PyObject *read_records(PyObject *object, span packets, uint32_t paths, double now,
                       batch *deliveries)
{
    ReaderObject *self = (ReaderObject *)object;
    reader_read(&self->in, packets, paths, now, deliveries);
    deliveries->failed |= self->in.failed || PyErr_Occurred();
    self->in.failed = false;
    PyObject *events = self->events != NULL ? self->events : Py_NewRef(Py_None);
    self->events = NULL;
    return events;
}

static PyObject *expire(PyObject *self, PyObject *argument)
{
    double now = PyFloat_AsDouble(argument);
    if (PyErr_Occurred()) {
        return NULL;
    }
    batch deliveries = {0};
    reader_expire(reader_of(self), now, &deliveries);
    return new_runs(&deliveries, name_flow, NULL);
}

static PyObject *wake_at(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    return PyFloat_FromDouble(reader_wake_at(reader_of(self)));
}

static receiving_path *find_path(PyObject *self, PyObject *number)
{
    size_t parsed;
    if (!parse_path(number, &parsed)) {
        return NULL;
    }
    receiving_path *path = reader_path(reader_of(self), parsed);
    return path != NULL ? path : (receiving_path *)PyErr_NoMemory();
}

/* Returns the size of the runs. What comes next is news again. */
static size_t describe(receiving_path *path, const arrivals *seen, int64_t first, uint8_t *runs)
{
    path->told_arrival = false;
    path->told_urgent = false;
    return arrivals_write_runs(seen, first, runs, MAX_REPORTED_RUNS) * FIELD_SIZE;
}

static PyObject *describe_arrived(PyObject *self, PyObject *args)
{
    PyObject *number;
    long long first;
    receiving_path *path;
    if (!PyArg_ParseTuple(args, "OL", &number, &first) ||
        (path = find_path(self, number)) == NULL) {
        return NULL;
    }
    size_t largest = path->largest_packet;
    path->largest_packet = 0;
    uint8_t runs[MAX_REPORTED_RUNS * FIELD_SIZE];
    size_t size = describe(path, &path->slots, first, runs);
    return Py_BuildValue("LIdnN", (long long)path->slots.next, path->clock, path->clock_at,
                         (Py_ssize_t)largest, new_bytes((span){runs, size}));
}

static PyObject *acknowledge(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    receiving_path *path = has_arguments(count, 3, 3) ? find_path(self, args[0]) : NULL;
    long serial = path ? PyLong_AsLong(args[1]) : 0;
    double now = PyErr_Occurred() ? 0 : PyFloat_AsDouble(args[2]);
    if (PyErr_Occurred()) {
        return NULL;
    }
    const intake *in = &reader_of(self)->in;
    uint8_t bytes[FRAME_HEADER_SIZE + ACK_SIZE + MAX_REPORTED_RUNS * FIELD_SIZE];
    int64_t first = arrivals_first_missing(&path->settled, now - in->deadline);
    size_t size = describe(path, &path->settled, first, bytes + FRAME_HEADER_SIZE + ACK_SIZE);
    ack_fields ack = {(uint8_t)path->number, (uint8_t)serial, path->settled.next,
                      path->clock,           path->clock_at,  in->reordering};
    write_ack(bytes, ack, size, now);
    return new_bytes((span){bytes, FRAME_HEADER_SIZE + ACK_SIZE + size});
}

static PyObject *coalesce_acks(PyObject *self, PyObject *args)
{
    ack_coalescer acks = {.is_on = true};
    long long end;
    if (!PyArg_ParseTuple(args, "bbLdd", &acks.path, &acks.serial, &end, &acks.shortest_round_trip,
                          &acks.longest_round_trip)) {
        return NULL;
    }
    acks.end = end;
    reader_of(self)->acks = acks;
    return Py_NewRef(Py_None);
}

static PyObject *coalesced(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    const ack_coalescer *acks = &reader_of(self)->acks;
    return Py_BuildValue("Ld", (long long)acks->end, acks->came_at);
}

static PyObject *take_coalesced(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    ack_coalescer acks = reader_of(self)->acks;
    reader_of(self)->acks = (ack_coalescer){0};
    if (acks.count == 0) {
        return Py_NewRef(Py_None);
    }
    span earlier = {(const uint8_t *)acks.delays, (acks.count - 1) * sizeof(delay_sample)};
    return Py_BuildValue("NdN", new_bytes((span){acks.newest, ACK_SIZE}), acks.came_at,
                         new_bytes(earlier));
}

static PyObject *get_next_slot(PyObject *self, PyObject *number)
{
    const receiving_path *path = find_path(self, number);
    return path != NULL ? PyLong_FromLongLong(path->slots.next) : NULL;
}

static PyObject *get_next_control(PyObject *self, PyObject *number)
{
    const receiving_path *path = find_path(self, number);
    return path != NULL ? PyLong_FromLongLong(path->controls.next) : NULL;
}

static PyObject *heard_at(PyObject *self, PyObject *number)
{
    const receiving_path *path = find_path(self, number);
    return path != NULL ? PyFloat_FromDouble(path->heard_at) : NULL;
}

static PyObject *received(PyObject *self, PyObject *number)
{
    const receiving_path *path = find_path(self, number);
    if (path == NULL) {
        return NULL;
    }
    traffic total = path->received_to_clock;
    return Py_BuildValue("KK", (unsigned long long)total.size, (unsigned long long)total.packets);
}

static PyObject *count_lost(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    return PyLong_FromUnsignedLongLong(reader_of(self)->in.release.lost);
}

static PyObject *set_sessions(PyObject *object, PyObject *sessions)
{
    ReaderObject *self = (ReaderObject *)object;
    Py_ssize_t count = PyTuple_Size(sessions);
    if (count < 0 || !has_arguments(count, 0, MAX_SESSIONS)) {
        return NULL;
    }
    memset(self->in.sessions, 0, sizeof self->in.sessions);
    replace_reference(&self->sessions, sessions);
    for (Py_ssize_t at = 0; at < count; at++) {
        PyObject *key;
        if (!PyArg_ParseTuple(PyTuple_GetItem(sessions, at), "IO!", &self->in.sessions[at].id,
                              cipher_type, &key)) {
            return NULL;
        }
        self->in.sessions[at].key = cipher_of(key);
    }
    return Py_NewRef(Py_None);
}

static PyObject *set_timing(PyObject *self, PyObject *args)
{
    intake *in = &reader_of(self)->in;
    int ordered, paced, by_flow;
    if (!PyArg_ParseTuple(args, "pppdddddddd", &ordered, &paced, &by_flow, &in->hopeful_age,
                          &in->deadline, &in->hold, &in->lag, &in->overtime, &in->pause_step,
                          &in->patience, &in->reordering)) {
        return NULL;
    }
    in->by_flow = by_flow;
    release_set_order(&in->release, ordered || paced, paced);
    return Py_NewRef(Py_None);
}

static PyObject *take_least_transit(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    transit *link = &reader_of(self)->in.transit;
    bool has_news = link->has_news;
    link->has_news = false;
    return has_news ? PyLong_FromUnsignedLong(link->least_of_news & 0xffff) : Py_NewRef(Py_None);
}

static PyObject *set_playout(PyObject *self, PyObject *args)
{
    playout set = {0};
    if (!PyArg_ParseTuple(args, "ddd", &set.offset, &set.rate, &set.time)) {
        return NULL;
    }
    set.is_set = isfinite(set.offset);
    reader_of(self)->in.playout = set;
    return Py_NewRef(Py_None);
}

static PyObject *set_least_transit(PyObject *self, PyObject *ticks)
{
    transit *link = &reader_of(self)->in.transit;
    if (ticks == Py_None) {
        *link = (transit){0};
    } else {
        link->least = (uint32_t)PyLong_AsUnsignedLong(ticks);
    }
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *rest(PyObject *self, PyObject *argument)
{
    double now = PyFloat_AsDouble(argument);
    if (PyErr_Occurred()) {
        return NULL;
    }
    reader_rest(reader_of(self), now);
    return Py_NewRef(Py_None);
}

static PyObject *reader_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {
        "counters",      "find_code",        "has_copies", "has_mixes",      "has_paths",
        "max_datagram",  "max_fragments",    "max_held",   "max_held_bytes", "max_partial_bytes",
        "max_slot_gaps", "max_control_gaps", "max_stored", "max_stored_bytes", "effort",
        NULL,
    };
    PyObject *counters, *finder;
    int has_copies, has_mixes, has_paths;
    unsigned int datagram, fragments, held, held_bytes, partial_bytes, slot_gaps, control_gaps;
    unsigned int stored, stored_bytes;
    effort_budget budget = {.settled_at = -INFINITY};
    if (!PyArg_ParseTupleAndKeywords(
            args, keywords, "O!OpppIIIIIIIII(ddd)", names, counters_type, &counters, &finder,
            &has_copies, &has_mixes, &has_paths, &datagram, &fragments, &held, &held_bytes,
            &partial_bytes, &slot_gaps, &control_gaps, &stored, &stored_bytes, &budget.per_slot,
            &budget.per_second, &budget.reserve)) {
        return NULL;
    }
    ReaderObject *self = (ReaderObject *)PyType_GenericAlloc(type, 0);
    if (self == NULL) {
        return NULL;
    }
    self->counters = Py_NewRef(counters);
    self->find_code = Py_NewRef(finder);
    self->in = (reader){
        .counts = counters_of(counters),
        .hooks = {on_event, find_code, self},
        .max_slot_gaps = slot_gaps,
        .max_control_gaps = control_gaps,
        .store_limits = {stored, stored_bytes, 0},
        .budget = budget,
        .has_copies = has_copies,
        .has_mixes = has_mixes,
        .path_count = has_paths ? MAX_PATHS : 1,
        .in.limits = {fragments, datagram},
        .in.max_partial_bytes = partial_bytes,
        .in.release.counts = counters_of(counters),
        .in.release.max_held = held > 0 ? held : 1,
        .in.release.max_held_bytes = held_bytes,
    };
    return (PyObject *)self;
}

static void reader_dealloc(PyObject *object)
{
    ReaderObject *self = (ReaderObject *)object;
    reader_free(&self->in);
    Py_DECREF(self->counters);
    Py_DECREF(self->find_code);
    Py_XDECREF(self->sessions);
    free_object(object);
}

static PyMethodDef methods[] = {
    {"expire", expire, METH_O, NULL},
    {"wake_at", wake_at, METH_NOARGS, NULL},
    {"describe_arrived", describe_arrived, METH_VARARGS, NULL},
    {"acknowledge", FAST_METHOD(acknowledge), NULL},
    {"coalesce_acks", coalesce_acks, METH_VARARGS, NULL},
    {"coalesced", coalesced, METH_NOARGS, NULL},
    {"take_coalesced", take_coalesced, METH_NOARGS, NULL},
    {"next_slot", get_next_slot, METH_O, NULL},
    {"next_control", get_next_control, METH_O, NULL},
    {"heard_at", heard_at, METH_O, NULL},
    {"received", received, METH_O, NULL},
    {"lost", count_lost, METH_NOARGS, NULL},
    {"set_sessions", set_sessions, METH_O, NULL},
    {"set_timing", set_timing, METH_VARARGS, NULL},
    {"take_least_transit", take_least_transit, METH_NOARGS, NULL},
    {"set_playout", set_playout, METH_VARARGS, NULL},
    {"set_least_transit", set_least_transit, METH_O, NULL},
    {"rest", rest, METH_O, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, reader_new},
    {Py_tp_dealloc, reader_dealloc},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec reader_spec = TYPE_SPEC(Reader, slots);

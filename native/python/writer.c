/* Writer: the Python face of the sending half. */
#include <math.h>

#include "bindings.h"
#include "copies.h"
#include "mixing.h"

typedef struct {
    PyObject_HEAD
    writer out;
    PyObject *counters;
    PyObject *key;
    PyObject *flights[MAX_PATHS]; /* or NULL */
} WriterObject;

static writer *writer_of(PyObject *self)
{
    return &((WriterObject *)self)->out;
}

static sending_path *find_path(PyObject *self, PyObject *number)
{
    size_t parsed;
    if (!parse_path(number, &parsed)) {
        return NULL;
    }
    sending_path *path = writer_path(writer_of(self), parsed);
    return path != NULL ? path : (sending_path *)PyErr_NoMemory();
}

bool has_session(PyObject *self)
{
    if (writer_of(self)->key == NULL) {
        PyErr_SetString(PyExc_RuntimeError, "the writer has no session");
    }
    return writer_of(self)->key != NULL;
}

static sending_path *find_keyed_path(PyObject *self, PyObject *number)
{
    return has_session(self) ? find_path(self, number) : NULL;
}

static mark totals_of(const sending_path *path, double now)
{
    return (mark){now, path->next_slot, (double)path->wire_bytes, (double)path->repair_bytes};
}

static void note_sent(PyObject *self, const sending_path *path, double now)
{
    PyObject *record = ((WriterObject *)self)->flights[path->number];
    if (record != NULL) {
        flight_add(flight_of(record), totals_of(path, now));
    }
}

void write_on_path(PyObject *self, size_t number, const run *runs, size_t count, span frames,
                   double now, batch *packets)
{
    sending_path *path = writer_path(writer_of(self), number);
    if (path == NULL) {
        packets->failed = true;
        return;
    }
    write_datagrams(writer_of(self), path, runs, count, frames, now, packets);
    note_sent(self, path, now);
}

static PyObject *write_data(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    sending_path *path = has_arguments(count, 3, 4) ? find_keyed_path(self, args[0]) : NULL;
    double now = path ? PyFloat_AsDouble(args[2]) : 0;
    BatchObject *frames = count == 4 && !PyErr_Occurred() ? as_frames(args[3]) : NULL;
    run_list list;
    batch packets = {.failed = PyErr_Occurred() || !parse_runs(args[1], &list)};
    if (!packets.failed) {
        span riders = frames ? frames->records : (span){0};
        write_on_path(self, path->number, list.runs, list.count, riders, now, &packets);
        free_runs(&list);
    }
    Py_XDECREF((PyObject *)frames);
    return new_batch(&packets);
}

static PyObject *fill(PyObject *self, PyObject *args)
{
    PyObject *number;
    unsigned int count;
    double now;
    sending_path *path;
    if (!PyArg_ParseTuple(args, "OId", &number, &count, &now) ||
        (path = find_keyed_path(self, number)) == NULL) {
        return NULL;
    }
    batch packets = {0};
    write_fillers(writer_of(self), path, count, now, &packets);
    note_sent(self, path, now);
    return new_batch(&packets);
}

static PyObject *control(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    sending_path *path = has_arguments(count, 3, 3) ? find_keyed_path(self, args[0]) : NULL;
    double now = path ? PyFloat_AsDouble(args[2]) : 0;
    BatchObject *frames = PyErr_Occurred() ? NULL : as_frames(args[1]);
    if (frames == NULL) {
        return NULL;
    }
    batch packets = {0};
    write_controls(writer_of(self), path, frames->records, &packets);
    Py_DECREF(frames);
    note_sent(self, path, now);
    return new_batch(&packets);
}

static PyObject *settle(PyObject *self, PyObject *args)
{
    PyObject *number, *runs;
    long long end;
    sending_path *path;
    if (!PyArg_ParseTuple(args, "OLS", &number, &end, &runs) ||
        (path = find_path(self, number)) == NULL) {
        return NULL;
    }
    settle_sources(path, end, span_of(runs));
    return Py_NewRef(Py_None);
}

static PyObject *copies(PyObject *self, PyObject *args)
{
    PyObject *number;
    long long confirmed_end;
    unsigned int max_copies;
    timetable times;
    double now;
    sending_path *path;
    if (!PyArg_ParseTuple(args, "O(LddddddddId)d", &number, &confirmed_end, &times.missing_before,
                          &times.unheard_age, &times.unheard_from, &times.interval, &times.last_age,
                          &times.blind_age, &times.least_interval, &times.late_age, &max_copies,
                          &times.allowance, &now) ||
        (path = find_path(self, number)) == NULL) {
        return NULL;
    }
    times.confirmed_end = confirmed_end;
    times.max_copies = max_copies;
    batch first = {0};
    batch further = {0};
    double wake_at = make_copies(writer_of(self), path, &times, now, &first, &further);
    return Py_BuildValue("NNd", new_batch(&first), new_batch(&further), wake_at);
}

static PyObject *mixes(PyObject *self, PyObject *args)
{
    PyObject *number;
    double since, credit;
    unsigned int max_mixed, overhead;
    sending_path *path;
    if (!PyArg_ParseTuple(args, "OdIId", &number, &since, &max_mixed, &overhead, &credit) ||
        (path = find_path(self, number)) == NULL) {
        return NULL;
    }
    if (max_mixed < 1 || max_mixed > MAX_MIXED) {
        return PyErr_Format(PyExc_ValueError, "a mix holds 1 to %d sources", MAX_MIXED);
    }
    if (!isfinite(credit)) {
        return PyErr_Format(PyExc_ValueError, "the credit for mixes must be finite");
    }
    batch frames = {0};
    size_t cost = make_mixes(path, since, max_mixed, overhead, &credit, &frames);
    return Py_BuildValue("Ndnn", new_batch(&frames), credit, (Py_ssize_t)cost,
                         (Py_ssize_t)path->sent.bytes);
}

static PyObject *record_in(PyObject *self, PyObject *args)
{
    PyObject *number, *record;
    double now;
    sending_path *path;
    if (!PyArg_ParseTuple(args, "OO!d", &number, flight_type, &record, &now) ||
        (path = find_path(self, number)) == NULL) {
        return NULL;
    }
    flight_restart(flight_of(record), totals_of(path, now));
    replace_reference(&((WriterObject *)self)->flights[path->number], record);
    return Py_NewRef(Py_None);
}

static PyObject *progress(PyObject *self, PyObject *number)
{
    typedef unsigned long long count;
    const sending_path *path = find_path(self, number);
    if (path == NULL) {
        return NULL;
    }
    return Py_BuildValue("KKKdKdKKKKK", (count)path->next_slot, (count)path->data_slots,
                         (count)path->data_end, path->last_data_at, (count)path->bursts,
                         path->busy_time, (count)path->datagrams, (count)path->datagram_bytes,
                         (count)path->application_bytes, (count)path->repair_bytes,
                         (count)path->wire_bytes);
}

static PyObject *get_next_slot(PyObject *self, PyObject *number)
{
    const sending_path *path = find_path(self, number);
    return path != NULL ? PyLong_FromLongLong(path->next_slot) : NULL;
}

static PyObject *get_next_control(PyObject *self, PyObject *number)
{
    const sending_path *path = find_path(self, number);
    return path != NULL ? PyLong_FromLongLong(path->next_control) : NULL;
}

static PyObject *take_largest(PyObject *self, PyObject *args)
{
    PyObject *number;
    long long end;
    sending_path *path;
    if (!PyArg_ParseTuple(args, "OL", &number, &end) || (path = find_path(self, number)) == NULL) {
        return NULL;
    }
    size_t largest = path->largest_end <= end ? path->largest_packet : 0;
    path->largest_packet -= largest;
    return PyLong_FromSize_t(largest);
}

static PyObject *largest_parity(PyObject *self, PyObject *number)
{
    const sending_path *path = find_path(self, number);
    if (path == NULL) {
        return NULL;
    }
    const stream_encoder *encoder = path->code.encoder;
    return PyLong_FromSize_t(encoder ? encoder->code.B * encoder_widest(encoder) : 0);
}

static PyObject *change_code(PyObject *self, PyObject *args)
{
    PyObject *number, *description;
    unsigned int word;
    long long drain_end;
    sending_path *path;
    stream_code code;
    if (!PyArg_ParseTuple(args, "OIOL", &number, &word, &description, &drain_end) ||
        (path = find_path(self, number)) == NULL ||
        (description != Py_None && !parse_code(description, &code))) {
        return NULL;
    }
    const stream_code *chosen = description == Py_None ? NULL : &code;
    if (path_change_code(path, word, chosen, drain_end) != CODING_OK) {
        return PyErr_NoMemory();
    }
    return Py_NewRef(Py_None);
}

static PyObject *set_sizes(PyObject *self, PyObject *args)
{
    PyObject *number;
    unsigned int packet_size, capacity, ip_overhead;
    sending_path *path;
    if (!PyArg_ParseTuple(args, "OIII", &number, &packet_size, &capacity, &ip_overhead) ||
        (path = find_path(self, number)) == NULL) {
        return NULL;
    }
    if (packet_size < LEAST_PACKET_SIZE || packet_size > MAX_PACKET || capacity < LEAST_CAPACITY ||
        capacity > packet_size) {
        return PyErr_Format(PyExc_ValueError, "a size is out of range");
    }
    path->packet_size = packet_size;
    path->capacity = capacity;
    path->ip_overhead = ip_overhead;
    return Py_NewRef(Py_None);
}

static PyObject *set_session(PyObject *self, PyObject *args)
{
    writer *out = writer_of(self);
    PyObject *key;
    int keeps_sources;
    if (!PyArg_ParseTuple(args, "IO!dp", &out->session, cipher_type, &key, &out->deadline,
                          &keeps_sources)) {
        return NULL;
    }
    replace_reference(&((WriterObject *)self)->key, key);
    out->key = cipher_of(key);
    out->keeps_sources = keeps_sources;
    return Py_NewRef(Py_None);
}

static PyObject *allow_short(PyObject *self, PyObject *end)
{
    writer_of(self)->short_until = PyLong_AsUnsignedLongLong(end);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *totals(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    const writer *out = writer_of(self);
    unsigned long long application_bytes = 0;
    unsigned long long repair_bytes = 0;
    for (size_t number = 0; number < MAX_PATHS; number++) {
        if (out->paths[number] != NULL) {
            application_bytes += out->paths[number]->application_bytes;
            repair_bytes += out->paths[number]->repair_bytes;
        }
    }
    return Py_BuildValue("KKK", (unsigned long long)out->next_datagram, application_bytes,
                         repair_bytes);
}

static PyObject *rest(PyObject *self, PyObject *argument)
{
    double now = PyFloat_AsDouble(argument);
    if (PyErr_Occurred()) {
        return NULL;
    }
    writer_rest(writer_of(self), now);
    return PyLong_FromSize_t(writer_of(self)->store_limits.bytes);
}

static PyObject *writer_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"counters", "max_stored", "max_stored_bytes", NULL};
    PyObject *counters;
    unsigned int max_stored, max_stored_bytes;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "O!II", names, counters_type, &counters,
                                     &max_stored, &max_stored_bytes)) {
        return NULL;
    }
    WriterObject *self = (WriterObject *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->counters = Py_NewRef(counters);
        self->out.counts = counters_of(counters);
        self->out.store_limits = (store_limits){max_stored, max_stored_bytes, 0};
    }
    return (PyObject *)self;
}

static void writer_dealloc(PyObject *object)
{
    WriterObject *self = (WriterObject *)object;
    writer_free(&self->out);
    Py_DECREF(self->counters);
    Py_XDECREF(self->key);
    for (size_t number = 0; number < MAX_PATHS; number++) {
        Py_XDECREF(self->flights[number]);
    }
    free_object(object);
}

static PyMethodDef methods[] = {
    {"write", FAST_METHOD(write_data), NULL},
    {"control", FAST_METHOD(control), NULL},
    {"fill", fill, METH_VARARGS, NULL},
    {"settle", settle, METH_VARARGS, NULL},
    {"copies", copies, METH_VARARGS, NULL},
    {"mixes", mixes, METH_VARARGS, NULL},
    {"record_in", record_in, METH_VARARGS, NULL},
    {"progress", progress, METH_O, NULL},
    {"next_slot", get_next_slot, METH_O, NULL},
    {"next_control", get_next_control, METH_O, NULL},
    {"take_largest", take_largest, METH_VARARGS, NULL},
    {"largest_parity", largest_parity, METH_O, NULL},
    {"change_code", change_code, METH_VARARGS, NULL},
    {"set_sizes", set_sizes, METH_VARARGS, NULL},
    {"set_session", set_session, METH_VARARGS, NULL},
    {"allow_short", allow_short, METH_O, NULL},
    {"totals", totals, METH_NOARGS, NULL},
    {"rest", rest, METH_O, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, writer_new},
    {Py_tp_dealloc, writer_dealloc},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec writer_spec = TYPE_SPEC(Writer, slots);

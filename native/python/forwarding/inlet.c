/* Inlet: takes a connection's packets, and delivers the datagrams in them. */
#include <stdlib.h>

#include "forwarding.h"

typedef struct {
    PyObject_HEAD
    PyObject *reader;
    PyObject *paths_at; /* a bit for each path, by address */
    PyObject *flows;    /* FlowEntry by id */
    PyObject *deliver;
} InletObject;

static bool paths_at(const InletObject *self, PyObject *address, uint32_t *paths)
{
    PyObject *bits = look_up(self->paths_at, address, &PyLong_Type);
    *paths = bits != NULL ? (uint32_t)PyLong_AsUnsignedLong(bits) : 0;
    return !PyErr_Occurred();
}

static FlowEntryObject *find_flow(const InletObject *self, uint32_t id)
{
    PyObject *key = PyLong_FromUnsignedLong(id);
    FlowEntryObject *entry = (FlowEntryObject *)look_up(self->flows, key, flow_entry_type);
    Py_XDECREF(key);
    return entry;
}

/* Removes the leading runs that are of known flows, and sends each from its socket. */
static bool send_to_flows(const InletObject *self, span *records, moment now)
{
    while (records->size > 0) {
        span rest = *records;
        run next = take_run(&rest);
        FlowEntryObject *entry = find_flow(self, next.flow);
        if (entry == NULL) {
            return !PyErr_Occurred();
        }
        send_records(entry->endpoint, next.records, next.count, entry->to);
        *records = rest;
        if (!note_use(entry, true, now)) {
            return false;
        }
    }
    return true;
}

/* Takes over the bytes of `datagrams`. */
static bool deliver(const InletObject *self, batch *datagrams, moment now)
{
    span rest = batch_records(datagrams);
    datagrams->failed = datagrams->failed || !send_to_flows(self, &rest, now);
    if (rest.size == 0 && !datagrams->failed) {
        free(datagrams->bytes);
        return true;
    }
    batch_keep_last(datagrams, rest.size);
    PyObject *runs = new_runs(datagrams, name_flow, NULL);
    bool succeeded = runs != NULL && discard(call_with(self->deliver, runs, now.object, NULL));
    Py_XDECREF(runs);
    return succeeded;
}

PyObject *inlet_read(PyObject *object, PyObject *address, span packets, moment now)
{
    const InletObject *self = (InletObject *)object;
    uint32_t paths;
    if (!paths_at(self, address, &paths)) {
        return NULL;
    }
    batch datagrams = {0};
    PyObject *events = read_records(self->reader, packets, paths, now.seconds, &datagrams);
    if (!deliver(self, &datagrams, now)) {
        Py_CLEAR(events);
    }
    return events;
}

static PyObject *read_packets(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    moment now;
    BatchObject *packets;
    if (!has_arguments(count, 3, 3) || !parse_moment(args[2], &now) ||
        (packets = as_batch(args[1])) == NULL) {
        return NULL;
    }
    PyObject *events = inlet_read(self, args[0], packets->records, now);
    Py_DECREF(packets);
    return events;
}

static PyObject *inlet_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *reader, *paths_at, *flows, *deliver;
    if (!PyArg_ParseTuple(args, "O!O!O!O", reader_type, &reader, &PyDict_Type, &paths_at,
                          &PyDict_Type, &flows, &deliver)) {
        return NULL;
    }
    InletObject *self = (InletObject *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->reader = Py_NewRef(reader);
        self->paths_at = Py_NewRef(paths_at);
        self->flows = Py_NewRef(flows);
        self->deliver = Py_NewRef(deliver);
    }
    return (PyObject *)self;
}

static int traverse(PyObject *object, visitproc visit, void *arg)
{
    InletObject *self = (InletObject *)object;
    Py_VISIT(Py_TYPE(object));
    Py_VISIT(self->paths_at);
    Py_VISIT(self->flows);
    Py_VISIT(self->deliver);
    return 0;
}

static void inlet_dealloc(PyObject *object)
{
    InletObject *self = (InletObject *)object;
    PyObject_GC_UnTrack(object);
    Py_DECREF(self->reader);
    Py_DECREF(self->paths_at);
    Py_DECREF(self->flows);
    Py_DECREF(self->deliver);
    free_object(object);
}

static PyMethodDef methods[] = {{"read", FAST_METHOD(read_packets), NULL}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, inlet_new},
    {Py_tp_dealloc, inlet_dealloc},
    {Py_tp_traverse, traverse},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec inlet_spec = COLLECTED_TYPE_SPEC(Inlet, slots);

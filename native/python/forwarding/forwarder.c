/* Forwarder: reads a socket when the event loop calls it, and passes on what came. */
#include <stdlib.h>

#include "forwarding.h"

typedef struct {
    PyObject_HEAD
    PyObject *endpoint;
    PyObject *gate;
    PyObject *read;   /* does it all in Python */
    PyObject *handle; /* takes runs by source that have been read here */
    PyObject *table;  /* of Inlet for the link, and of FlowEntry for an application */
    PyObject *key;    /* in that table for every source, or None if each is its own */
    PyObject *handle_events; /* None for an application */
    PyObject *step;          /* what `handle` last returned */
} ForwarderObject;

/* Returns a new reference. */
static PyObject *key_of(const ForwarderObject *self, reception *came, uint32_t tag)
{
    return self->key != Py_None ? Py_NewRef(self->key) : name_source(came, tag);
}

/* Gives Python those of the records that are left, and the bytes of them all. */
static bool hand_over(ForwarderObject *self, reception *came, span rest, moment now)
{
    batch *datagrams = &came->received.datagrams;
    batch_keep_last(datagrams, rest.size);
    PyObject *runs = new_runs(datagrams, name_source, came);
    PyObject *result = runs != NULL ? call_with(self->handle, runs, now.object, NULL) : NULL;
    Py_XDECREF(runs);
    if (result != NULL) {
        replace_reference(&self->step, Py_TYPE(result) == step_type ? result : Py_None);
    }
    return discard(result);
}

static bool take_packets(ForwarderObject *self, PyObject *inlet, PyObject *address, span packets,
                         moment now)
{
    Py_INCREF(inlet);
    PyObject *events = inlet_read(inlet, address, packets, now);
    Py_DECREF(inlet);
    bool succeeded = events == Py_None ||
                     (events && discard(call_with(self->handle_events, address, events, now.object)));
    Py_XDECREF(events);
    return succeeded;
}

/* Removes the leading runs that are from known addresses. A full batch is left whole: the socket
   is behind, and senders may have to take turns. */
static bool pass_to_inlets(ForwarderObject *self, reception *came, span *records, moment now)
{
    bool succeeded = true;
    while (succeeded && records->size > 0 && endpoint_of(self->endpoint)->backlog_since == 0) {
        span rest = *records;
        run next = take_run(&rest);
        PyObject *address = key_of(self, came, next.flow);
        PyObject *inlet = look_up(self->table, address, inlet_type);
        succeeded = inlet ? take_packets(self, inlet, address, next.records, now) : !PyErr_Occurred();
        Py_XDECREF(address);
        if (inlet == NULL) {
            break;
        }
        *records = rest;
    }
    return succeeded;
}

/* Removes all the runs, if each is of a known flow and the last step holds for them. */
static bool pass_to_step(ForwarderObject *self, reception *came, span *records, moment now)
{
    run runs[BATCH_MESSAGES];
    size_t count = 0;
    if (self->step == Py_None) {
        return true;
    }
    for (span rest = *records; rest.size > 0; count++) {
        runs[count] = take_run(&rest);
        PyObject *key = key_of(self, came, runs[count].flow);
        FlowEntryObject *entry = (FlowEntryObject *)look_up(self->table, key, flow_entry_type);
        Py_XDECREF(key);
        if (entry == NULL) {
            return !PyErr_Occurred();
        }
        runs[count].flow = entry->id & (RESERVED_FLOWS - 1);
        if (!note_use(entry, false, now)) {
            return false;
        }
    }
    PyObject *step = Py_NewRef(self->step);
    step_outcome outcome = step_follow(step, runs, count, now);
    Py_DECREF(step);
    records->size = outcome == FOLLOWED ? 0 : records->size;
    return outcome != RAISED;
}

static bool forward(ForwarderObject *self, moment now)
{
    reception came;
    receive_records(self->endpoint, 0, now.seconds, &came);
    batch *datagrams = &came.received.datagrams;
    span rest = batch_records(datagrams);
    if (rest.size > 0 && !datagrams->failed) {
        bool is_link = self->handle_events != Py_None;
        datagrams->failed = !(is_link ? pass_to_inlets : pass_to_step)(self, &came, &rest, now);
    }
    if (rest.size > 0 || datagrams->failed) {
        return hand_over(self, &came, rest, now);
    }
    free(datagrams->bytes);
    return true;
}

static PyObject *run_once(PyObject *object, PyObject *Py_UNUSED(nothing))
{
    ForwarderObject *self = (ForwarderObject *)object;
    moment now;
    bool is_open;
    if (!read_gate(self->gate, &now, &is_open)) {
        return NULL;
    }
    bool succeeded = is_open ? forward(self, now) : discard(PyObject_CallNoArgs(self->read));
    Py_DECREF(now.object);
    return succeeded ? Py_NewRef(Py_None) : NULL;
}

static PyObject *forwarder_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *endpoint, *gate, *read, *handle, *table, *key, *handle_events;
    if (!PyArg_ParseTuple(args, "O!O!OOO!OO", endpoint_type, &endpoint, gate_type, &gate, &read,
                          &handle, &PyDict_Type, &table, &key, &handle_events)) {
        return NULL;
    }
    ForwarderObject *self = (ForwarderObject *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->endpoint = Py_NewRef(endpoint);
        self->gate = Py_NewRef(gate);
        self->read = Py_NewRef(read);
        self->handle = Py_NewRef(handle);
        self->table = Py_NewRef(table);
        self->key = Py_NewRef(key);
        self->handle_events = Py_NewRef(handle_events);
        self->step = Py_NewRef(Py_None);
    }
    return (PyObject *)self;
}

static int traverse(PyObject *object, visitproc visit, void *arg)
{
    ForwarderObject *self = (ForwarderObject *)object;
    Py_VISIT(Py_TYPE(object));
    Py_VISIT(self->gate);
    Py_VISIT(self->read);
    Py_VISIT(self->handle);
    Py_VISIT(self->table);
    Py_VISIT(self->key);
    Py_VISIT(self->handle_events);
    Py_VISIT(self->step);
    return 0;
}

static void forwarder_dealloc(PyObject *object)
{
    ForwarderObject *self = (ForwarderObject *)object;
    PyObject_GC_UnTrack(object);
    Py_DECREF(self->endpoint);
    Py_DECREF(self->gate);
    Py_DECREF(self->read);
    Py_DECREF(self->handle);
    Py_DECREF(self->table);
    Py_DECREF(self->key);
    Py_DECREF(self->handle_events);
    Py_DECREF(self->step);
    free_object(object);
}

static PyMethodDef methods[] = {{"run", run_once, METH_NOARGS, NULL}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, forwarder_new},
    {Py_tp_dealloc, forwarder_dealloc},
    {Py_tp_traverse, traverse},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec forwarder_spec = COLLECTED_TYPE_SPEC(Forwarder, slots);

/* Batch: packets or datagrams that pass through Python without becoming objects themselves. */
#include <stdlib.h>

#include "bindings.h"
#include "frames.h"

static BatchObject *new_view(span records, size_t count)
{
    BatchObject *view = (BatchObject *)PyType_GenericAlloc(batch_type, 0);
    if (view != NULL) {
        view->records = records;
        view->count = count;
    }
    return view;
}

PyObject *new_batch(batch *made)
{
    if (made->failed && !PyErr_Occurred()) {
        PyErr_NoMemory();
    }
    BatchObject *whole = made->failed ? NULL : new_view(batch_records(made), made->count);
    if (whole == NULL) {
        free(made->bytes);
    } else {
        whole->buffer = made->bytes;
    }
    return (PyObject *)whole;
}

run take_run(span *records)
{
    run taken = {.records = {records->bytes, 0}};
    span rest = *records;
    span record;
    for (uint32_t tag; next_record(&rest, &record, &tag); taken.count++) {
        if (taken.count > 0 && tag != taken.flow) {
            break;
        }
        taken.flow = tag;
        *records = rest;
    }
    taken.records.size = (size_t)(records->bytes - taken.records.bytes);
    return taken;
}

PyObject *name_flow(void *Py_UNUSED(context), uint32_t flow)
{
    return PyLong_FromUnsignedLong(flow);
}

PyObject *new_runs(batch *made, PyObject *(*name_of)(void *context, uint32_t tag), void *context)
{
    BatchObject *first = (BatchObject *)new_batch(made);
    PyObject *runs = first ? PyList_New(0) : NULL;
    for (span rest = batch_records(made); runs != NULL && rest.size > 0;) {
        run next = take_run(&rest);
        bool is_first = next.records.bytes == made->bytes;
        BatchObject *view = is_first ? (BatchObject *)Py_NewRef((PyObject *)first)
                                     : new_view(next.records, next.count);
        if (view != NULL) {
            view->records = next.records;
            view->count = next.count;
            view->owner = is_first ? NULL : Py_NewRef((PyObject *)first);
        }
        PyObject *name = view ? name_of(context, next.flow) : NULL;
        if (name == NULL || !append_new(runs, PyTuple_Pack(2, name, view))) {
            Py_CLEAR(runs);
        }
        Py_XDECREF(name);
        Py_XDECREF((PyObject *)view);
    }
    Py_XDECREF((PyObject *)first);
    return runs;
}

BatchObject *as_batch(PyObject *datagrams)
{
    if (Py_TYPE(datagrams) == batch_type) {
        return (BatchObject *)Py_NewRef(datagrams);
    }
    batch made = {.failed = !PyList_CheckExact(datagrams)};
    if (made.failed) {
        PyErr_SetString(PyExc_TypeError, "datagrams must be a Batch or a list of bytes");
    }
    for (Py_ssize_t at = 0; !made.failed && at < Py_SIZE(datagrams); at++) {
        char *bytes;
        Py_ssize_t size;
        if (PyBytes_AsStringAndSize(PyList_GetItem(datagrams, at), &bytes, &size) < 0) {
            made.failed = true;
        } else if ((uint64_t)size > UINT32_MAX) {
            made.failed = true;
            PyErr_SetString(PyExc_ValueError, "that is too large to be a datagram");
        } else {
            batch_append(&made, 0, (span){(const uint8_t *)bytes, (size_t)size});
        }
    }
    return (BatchObject *)new_batch(&made);
}

BatchObject *as_frames(PyObject *object)
{
    BatchObject *frames = as_batch(object);
    span records = frames ? frames->records : (span){0};
    for (span found; next_record(&records, &found, NULL);) {
        if (found.size < FRAME_HEADER_SIZE) {
            Py_DECREF(frames);
            return (BatchObject *)PyErr_Format(PyExc_ValueError, "a frame is cut short");
        }
    }
    return frames;
}

static bool parse_run(PyObject *item, run *parsed, BatchObject **holder)
{
    PyObject *datagrams = item ? PyTuple_GetItem(item, 1) : NULL;
    if (datagrams == NULL || (*holder = as_batch(datagrams)) == NULL) {
        return false;
    }
    uint32_t flow = (uint32_t)PyLong_AsUnsignedLong(PyTuple_GetItem(item, 0));
    *parsed = (run){flow & (RESERVED_FLOWS - 1), (*holder)->records, (*holder)->count};
    return !PyErr_Occurred();
}

bool parse_runs(PyObject *list, run_list *parsed)
{
    Py_ssize_t count = PyList_Size(list);
    bool is_usual = count <= USUAL_RUNS;
    parsed->count = 0;
    parsed->runs = is_usual ? parsed->usual_runs : calloc((size_t)count, sizeof(run));
    parsed->batches = is_usual ? parsed->usual_batches : calloc((size_t)count, sizeof(void *));
    bool is_sound = count >= 0 && ((parsed->runs && parsed->batches) || PyErr_NoMemory());
    while (is_sound && parsed->count < (size_t)count) {
        size_t at = parsed->count++;
        parsed->batches[at] = NULL;
        PyObject *item = PyList_GetItem(list, (Py_ssize_t)at);
        is_sound = parse_run(item, &parsed->runs[at], &parsed->batches[at]);
    }
    if (!is_sound) {
        free_runs(parsed);
    }
    return is_sound;
}

void free_runs(run_list *parsed)
{
    for (size_t at = 0; at < parsed->count; at++) {
        Py_XDECREF((PyObject *)parsed->batches[at]);
    }
    if (parsed->runs != parsed->usual_runs) {
        free(parsed->runs);
        free(parsed->batches);
    }
}

static PyObject *batch_iterate(PyObject *self)
{
    PyObject *list = PyList_New(0);
    span records = ((BatchObject *)self)->records;
    for (span record; list != NULL && next_record(&records, &record, NULL);) {
        if (!append_new(list, new_bytes(record))) {
            Py_CLEAR(list);
        }
    }
    PyObject *iterator = list ? PyObject_GetIter(list) : NULL;
    Py_XDECREF(list);
    return iterator;
}

static Py_ssize_t batch_length(PyObject *self)
{
    return (Py_ssize_t)((BatchObject *)self)->count;
}

static PyObject *get_size(PyObject *self, void *Py_UNUSED(closure))
{
    const BatchObject *whole = (BatchObject *)self;
    return PyLong_FromSize_t(whole->records.size - whole->count * sizeof(record_header));
}

static PyObject *batch_split(PyObject *self, PyObject *argument)
{
    BatchObject *whole = (BatchObject *)self;
    double size = PyFloat_AsDouble(argument);
    if (PyErr_Occurred()) {
        return NULL;
    }
    span rest = whole->records;
    size_t count = 0;
    for (span record; size > 0 && next_record(&rest, &record, NULL); count++) {
        size -= (double)record.size;
    }
    span leading = {whole->records.bytes, whole->records.size - rest.size};
    BatchObject *head = new_view(leading, count);
    BatchObject *tail = head ? new_view(rest, whole->count - count) : NULL;
    if (tail == NULL) {
        Py_XDECREF((PyObject *)head);
        return NULL;
    }
    head->owner = Py_NewRef(whole->owner ? whole->owner : self);
    tail->owner = Py_NewRef(head->owner);
    return Py_BuildValue("NN", head, tail);
}

static PyObject *batch_new(PyTypeObject *Py_UNUSED(type), PyObject *args,
                           PyObject *Py_UNUSED(keywords))
{
    PyObject *datagrams;
    return PyArg_ParseTuple(args, "O", &datagrams) ? (PyObject *)as_batch(datagrams) : NULL;
}

static void batch_dealloc(PyObject *self)
{
    free(((BatchObject *)self)->buffer);
    Py_XDECREF(((BatchObject *)self)->owner);
    free_object(self);
}

static PyGetSetDef properties[] = {{"size", get_size, NULL, NULL, NULL}, {0}};
static PyMethodDef methods[] = {{"split", batch_split, METH_O, NULL}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, batch_new},       {Py_tp_dealloc, batch_dealloc}, {Py_tp_iter, batch_iterate},
    {Py_sq_length, batch_length}, {Py_tp_getset, properties},     {Py_tp_methods, methods},
    {0},
};

PyType_Spec batch_spec = TYPE_SPEC(Batch, slots);

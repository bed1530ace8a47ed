/* Gate: says when all of a daemon's forwarders may do without Python. */
#include "forwarding.h"

typedef struct {
    PyObject_HEAD
    PyObject *clock;
    PyObject *queue; /* a dict */
    double opens_at;
    double closes_at;
} GateObject;

bool read_gate(PyObject *object, moment *now, bool *is_open)
{
    const GateObject *self = (GateObject *)object;
    PyObject *time = PyObject_CallNoArgs(self->clock);
    if (time == NULL || !parse_moment(time, now)) {
        Py_XDECREF(time);
        return false;
    }
    bool is_time = self->opens_at < now->seconds && now->seconds < self->closes_at;
    *is_open = is_time && (self->queue == NULL || PyDict_Size(self->queue) == 0);
    return true;
}

static PyObject *open_between(PyObject *object, PyObject *args)
{
    GateObject *self = (GateObject *)object;
    bool parsed = PyArg_ParseTuple(args, "dd", &self->opens_at, &self->closes_at);
    return parsed ? Py_NewRef(Py_None) : NULL;
}

static PyObject *yield_to(PyObject *object, PyObject *args)
{
    PyObject *queue;
    if (!PyArg_ParseTuple(args, "O!", &PyDict_Type, &queue)) {
        return NULL;
    }
    replace_reference(&((GateObject *)object)->queue, queue);
    return Py_NewRef(Py_None);
}

static PyObject *gate_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *clock;
    if (!PyArg_ParseTuple(args, "O", &clock)) {
        return NULL;
    }
    GateObject *self = (GateObject *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->clock = Py_NewRef(clock);
    }
    return (PyObject *)self;
}

static int traverse(PyObject *object, visitproc visit, void *arg)
{
    GateObject *self = (GateObject *)object;
    Py_VISIT(Py_TYPE(object));
    Py_VISIT(self->clock);
    Py_VISIT(self->queue);
    return 0;
}

static void gate_dealloc(PyObject *object)
{
    GateObject *self = (GateObject *)object;
    PyObject_GC_UnTrack(object);
    Py_DECREF(self->clock);
    Py_XDECREF(self->queue);
    free_object(object);
}

static PyMethodDef methods[] = {
    {"open_between", open_between, METH_VARARGS, NULL},
    {"yield_to", yield_to, METH_VARARGS, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, gate_new},
    {Py_tp_dealloc, gate_dealloc},
    {Py_tp_traverse, traverse},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec gate_spec = COLLECTED_TYPE_SPEC(Gate, slots);

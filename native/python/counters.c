/* Counters: the core counts into it, and Python takes the counts out. */
#include "bindings.h"

typedef struct {
    PyObject_HEAD
    counters counts;
} CountersObject;

counters *counters_of(PyObject *object)
{
    return &((CountersObject *)object)->counts;
}

static bool parse_bounds(PyObject *bounds, histogram *values)
{
    values->bound_count = (size_t)PyTuple_Size(bounds);
    if (values->bound_count > HISTOGRAM_BOUNDS) {
        PyErr_Format(PyExc_ValueError, "a histogram has at most %d bounds", HISTOGRAM_BOUNDS);
    }
    for (size_t at = 0; !PyErr_Occurred() && at < values->bound_count; at++) {
        values->bounds[at] = PyFloat_AsDouble(PyTuple_GetItem(bounds, (Py_ssize_t)at));
    }
    return !PyErr_Occurred();
}

static PyObject *counters_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *bursts, *delays;
    if (!PyArg_ParseTuple(args, "O!O!", &PyTuple_Type, &bursts, &PyTuple_Type, &delays)) {
        return NULL;
    }
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self != NULL && !(parse_bounds(bursts, &counters_of(self)->burst_lengths) &&
                          parse_bounds(delays, &counters_of(self)->repair_delays))) {
        Py_CLEAR(self);
    }
    return self;
}

static PyObject *take_drops(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    counters *counts = counters_of(self);
    PyObject *taken = PyList_New(0);
#define TAKE_DROP(name)                                                                           \
    if (taken != NULL && counts->drops.name > 0 &&                                                \
        !append_new(taken, Py_BuildValue("sK", #name, (unsigned long long)counts->drops.name))) { \
        Py_CLEAR(taken);                                                                          \
    }                                                                                             \
    counts->drops.name = 0;
    FOR_EACH_DROP(TAKE_DROP)
    return taken;
}

static PyObject *read_total(PyObject *self, PyObject *name)
{
#define READ_TOTAL(field)                                                                         \
    if (PyUnicode_Check(name) && PyUnicode_CompareWithASCIIString(name, #field) == 0) {           \
        return PyLong_FromUnsignedLongLong(counters_of(self)->field);                             \
    }
    FOR_EACH_TOTAL(READ_TOTAL)
    return PyErr_Format(PyExc_KeyError, "%R", name);
}

static PyObject *describe_traffic(const traffic_by_kind *kinds)
{
#define TRAFFIC_FORMAT(name) "s(KK)"
#define TRAFFIC_VALUES(name)                                                                      \
    , #name, (unsigned long long)kinds->name.packets, (unsigned long long)kinds->name.size
    return Py_BuildValue(
        "{" FOR_EACH_PACKET_KIND(TRAFFIC_FORMAT) "}" FOR_EACH_PACKET_KIND(TRAFFIC_VALUES));
}

static PyObject *read_traffic(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    const counters *counts = counters_of(self);
    return Py_BuildValue("NN", describe_traffic(&counts->sent),
                         describe_traffic(&counts->received));
}

static PyObject *describe_histogram(const histogram *values)
{
    PyObject *counts = PyList_New(0);
    for (size_t at = 0; counts != NULL && at <= values->bound_count; at++) {
        if (!append_new(counts, PyLong_FromUnsignedLongLong(values->counts[at]))) {
            Py_CLEAR(counts);
        }
    }
    return Py_BuildValue("Nd", counts, values->total);
}

static PyObject *read_histograms(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    const counters *counts = counters_of(self);
    return Py_BuildValue("NN", describe_histogram(&counts->burst_lengths),
                         describe_histogram(&counts->repair_delays));
}

static PyMethodDef methods[] = {
    {"take_drops", take_drops, METH_NOARGS, NULL},
    {"total", read_total, METH_O, NULL},
    {"traffic", read_traffic, METH_NOARGS, NULL},
    {"histograms", read_histograms, METH_NOARGS, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, counters_new},
    {Py_tp_dealloc, free_object},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec counters_spec = TYPE_SPEC(Counters, slots);

/* Flight: the Python face of the record of what has been put on a path. */
#include <math.h>

#include "bindings.h"

typedef struct {
    PyObject_HEAD
    flight sent;
} FlightObject;

flight *flight_of(PyObject *object)
{
    return &((FlightObject *)object)->sent;
}

/* Returns false if the slot is unknown, or on an error. */
static bool find_mark(PyObject *self, PyObject *slot, mark *found)
{
    long long parsed = PyLong_AsLongLong(slot);
    return !PyErr_Occurred() && flight_after(flight_of(self), parsed, found);
}

static PyObject *none_unless_failed(void)
{
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *add(PyObject *self, PyObject *args)
{
    mark totals;
    long long end;
    if (!PyArg_ParseTuple(args, "dLdd", &totals.time, &end, &totals.size, &totals.repair)) {
        return NULL;
    }
    totals.end = end;
    flight_add(flight_of(self), totals);
    return Py_NewRef(Py_None);
}

static PyObject *forget(PyObject *self, PyObject *slot)
{
    long long parsed = PyLong_AsLongLong(slot);
    if (!PyErr_Occurred()) {
        flight_forget(flight_of(self), parsed);
    }
    return none_unless_failed();
}

static PyObject *sent_at(PyObject *self, PyObject *slot)
{
    mark found;
    return find_mark(self, slot, &found) ? PyFloat_FromDouble(found.time) : none_unless_failed();
}

static PyObject *after(PyObject *self, PyObject *slot)
{
    mark found;
    if (!find_mark(self, slot, &found)) {
        return none_unless_failed();
    }
    return Py_BuildValue("ddd", found.time, found.size, found.repair);
}

static PyObject *due_at(PyObject *self, PyObject *slot)
{
    const flight *sent = flight_of(self);
    mark found;
    if (!find_mark(self, slot, &found)) {
        return none_unless_failed();
    }
    if (sent->rate > 0 && found.end > sent->heard.end) {
        double sending = (found.size - sent->heard.size) / sent->rate;
        found.time = fmax(found.time, sent->heard.time + sending);
    }
    return PyFloat_FromDouble(found.time);
}

static PyObject *end_at(PyObject *self, PyObject *argument)
{
    double time = PyFloat_AsDouble(argument);
    return PyErr_Occurred() ? NULL : PyLong_FromLongLong(flight_end_at(flight_of(self), time));
}

static PyObject *spaced(PyObject *self, PyObject *args)
{
    const flight *sent = flight_of(self);
    long long slot, end;
    double rate;
    PyObject *slots = PyArg_ParseTuple(args, "LLd", &slot, &end, &rate) ? PyList_New(0) : NULL;
    int64_t next_slot = flight_end_at(sent, INFINITY);
    while (slots != NULL && (slot = flight_next_spaced(sent, slot, rate)) < end &&
           slot < next_slot) {
        if (!append_new(slots, PyLong_FromLongLong(slot++))) {
            Py_CLEAR(slots);
        }
    }
    return slots;
}

static PyObject *hear(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    double left_at = has_arguments(count, 2, 2) ? PyFloat_AsDouble(args[1]) : 0;
    mark left;
    if (PyErr_Occurred() || !find_mark(self, args[0], &left)) {
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "no such slot in flight");
    }
    double own = flight_size_of(flight_of(self), left.end - 1);
    left.time = left_at;
    busy_spell spell = flight_hear(flight_of(self), left);
    return Py_BuildValue("dddd", spell.size, spell.time, spell.in_slots, fmin(own, spell.size));
}

static PyObject *hear_ping(PyObject *self, PyObject *argument)
{
    double time = PyFloat_AsDouble(argument);
    if (!PyErr_Occurred()) {
        flight_hear_ping(flight_of(self), time);
    }
    return none_unless_failed();
}

static PyObject *set_rate(PyObject *self, PyObject *argument)
{
    double rate = PyFloat_AsDouble(argument);
    if (!PyErr_Occurred()) {
        flight_set_rate(flight_of(self), rate);
    }
    return none_unless_failed();
}

static PyObject *set_limit(PyObject *self, PyObject *argument)
{
    double limit = PyFloat_AsDouble(argument);
    if (!PyErr_Occurred()) {
        flight_of(self)->limit = limit;
    }
    return none_unless_failed();
}

static PyObject *time_until(double time, PyObject *argument)
{
    double now = PyFloat_AsDouble(argument);
    return PyErr_Occurred() ? NULL : PyFloat_FromDouble(fmax(time - now, 0));
}

static PyObject *wait_time(PyObject *self, PyObject *now)
{
    return time_until(flight_of(self)->free_at, now);
}

static PyObject *debt(PyObject *self, PyObject *now)
{
    return time_until(flight_of(self)->paid_until, now);
}

static PyObject *flight_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"now", "max_rows", NULL};
    mark start = {0};
    unsigned int max_rows;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "dI", names, &start.time, &max_rows)) {
        return NULL;
    }
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self != NULL && !flight_init(flight_of(self), start, max_rows < 2 ? 2 : max_rows)) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    return self;
}

static void flight_dealloc(PyObject *self)
{
    flight_free(flight_of(self));
    free_object(self);
}

static PyMethodDef methods[] = {
    {"add", add, METH_VARARGS, NULL},
    {"forget", forget, METH_O, NULL},
    {"sent_at", sent_at, METH_O, NULL},
    {"after", after, METH_O, NULL},
    {"due_at", due_at, METH_O, NULL},
    {"end_at", end_at, METH_O, NULL},
    {"spaced", spaced, METH_VARARGS, NULL},
    {"hear", FAST_METHOD(hear), NULL},
    {"hear_ping", hear_ping, METH_O, NULL},
    {"set_rate", set_rate, METH_O, NULL},
    {"set_limit", set_limit, METH_O, NULL},
    {"wait", wait_time, METH_O, NULL},
    {"debt", debt, METH_O, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, flight_new},
    {Py_tp_dealloc, flight_dealloc},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec flight_spec = TYPE_SPEC(Flight, slots);

/* Forwarding: the way from one socket to another for datagrams that need no decision.

   To run any Python for a lone datagram costs about as much as all the rest. So these types hold
   what Python has decided, and hand over to it whatever that does not cover. */
#ifndef FECTUNNEL_FORWARDING_H
#define FECTUNNEL_FORWARDING_H

#include "bindings.h"

/* For a type that holds callbacks, which may lead back to it. */
#define COLLECTED_TYPE_SPEC(name, slots)                                                          \
    {"fectunnel._native." #name, sizeof(name##Object), 0,                                         \
     Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC, slots}

/* The time, also as the object that Python is given. */
typedef struct {
    double seconds;
    PyObject *object;
} moment;

static inline bool parse_moment(PyObject *object, moment *now)
{
    *now = (moment){PyFloat_AsDouble(object), object};
    return now->seconds != -1 || !PyErr_Occurred();
}

/* Calls with the arguments before the first NULL. The call may drop the caller's reference. */
static inline PyObject *call_with(PyObject *function, PyObject *first, PyObject *second,
                                  PyObject *third)
{
    Py_INCREF(function);
    PyObject *result = PyObject_CallFunctionObjArgs(function, first, second, third, NULL);
    Py_DECREF(function);
    return result;
}

/* Returns whether the call that gave this result succeeded. */
static inline bool discard(PyObject *result)
{
    Py_XDECREF(result);
    return result != NULL;
}

/* Reads the clock. The caller gets a reference to the time. */
bool read_gate(PyObject *gate, moment *now, bool *is_open);

typedef struct {
    PyObject_HEAD
    PyObject *flow;
    PyObject *endpoint;
    PyObject *address;
    span to;
    uint32_t id;
    bool is_client;
} FlowEntryObject;

/* Returns a borrowed reference, or NULL if the table has no such key or an exception is set. */
PyObject *look_up(PyObject *table, PyObject *key, PyTypeObject *type);

/* Stamps the flow, for datagrams that come from its application or go to it. */
bool note_use(FlowEntryObject *entry, bool is_delivery, moment now);

typedef enum { RAISED = -1, NOT_FOLLOWED, FOLLOWED } step_outcome;

step_outcome step_follow(PyObject *step, const run *runs, size_t count, moment now);

/* Delivers what the packets hold. Returns the events, or None. */
PyObject *inlet_read(PyObject *inlet, PyObject *address, span packets, moment now);

#endif

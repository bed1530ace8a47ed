/* Step: sends batches on one path as was last decided, for as long as that holds. */
#include <math.h>
#include <stdlib.h>

#include "forwarding.h"

typedef struct {
    PyObject_HEAD
    PyObject *writer;
    size_t path;
    double ride_from;

    /* The rest is of the step that is running. */
    double until;
    double room;
    PyObject *take_frames;
    PyObject *outlet; /* an Endpoint, or else a function that transmits */
    PyObject *address;
    span to; /* that address, for an Endpoint */
} StepObject;

static BatchObject *take_riders(StepObject *self, moment now)
{
    PyObject *list = call_with(self->take_frames, now.object, NULL, NULL);
    BatchObject *frames = list != NULL ? as_frames(list) : NULL;
    Py_XDECREF(list);
    return frames;
}

/* Takes over the bytes of `packets`. */
static bool transmit(StepObject *self, batch *packets, moment now)
{
    if (Py_TYPE(self->outlet) == endpoint_type && !packets->failed) {
        send_records(self->outlet, batch_records(packets), packets->count, self->to);
        free(packets->bytes);
        return true;
    }
    PyObject *made = new_batch(packets);
    PyObject *address = Py_NewRef(self->address);
    bool succeeded = made != NULL && discard(call_with(self->outlet, made, address, now.object));
    Py_DECREF(address);
    Py_XDECREF(made);
    return succeeded;
}

static bool holds(const StepObject *self, double size, double now)
{
    bool is_closed = Py_TYPE(self->outlet) == endpoint_type && endpoint_of(self->outlet)->fd < 0;
    return now < self->until && size <= self->room && !is_closed;
}

step_outcome step_follow(PyObject *object, const run *runs, size_t count, moment now)
{
    StepObject *self = (StepObject *)object;
    double size = (double)measure_runs(runs, count).size;
    if (!holds(self, size, now.seconds)) {
        return NOT_FOLLOWED;
    }
    self->room -= size;
    BatchObject *riders = NULL;
    if (now.seconds >= self->ride_from && (riders = take_riders(self, now)) == NULL) {
        return RAISED;
    }
    batch packets = {0};
    span frames = riders != NULL ? riders->records : (span){0};
    write_on_path(self->writer, self->path, runs, count, frames, now.seconds, &packets);
    Py_XDECREF((PyObject *)riders);
    return transmit(self, &packets, now) ? FOLLOWED : RAISED;
}

static PyObject *follow(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    moment now;
    run_list list;
    if (!has_arguments(count, 2, 2) || !parse_moment(args[1], &now) ||
        !parse_runs(args[0], &list)) {
        return NULL;
    }
    step_outcome outcome = step_follow(self, list.runs, list.count, now);
    free_runs(&list);
    return outcome == RAISED ? NULL : PyBool_FromLong(outcome == FOLLOWED);
}

static int clear(PyObject *object)
{
    StepObject *self = (StepObject *)object;
    self->until = -INFINITY;
    replace_reference(&self->outlet, Py_None);
    replace_reference(&self->address, Py_None);
    replace_reference(&self->take_frames, Py_None);
    return 0;
}

static PyObject *start(PyObject *object, PyObject *args)
{
    StepObject *self = (StepObject *)object;
    PyObject *take_frames, *outlet, *address;
    double until, room;
    span to = {0};
    if (!PyArg_ParseTuple(args, "ddOOO", &until, &room, &take_frames, &outlet, &address) ||
        (Py_TYPE(outlet) == endpoint_type && !parse_address(address, &to)) ||
        !has_session(self->writer)) {
        return NULL;
    }
    clear(object);
    replace_reference(&self->take_frames, take_frames);
    replace_reference(&self->address, address);
    replace_reference(&self->outlet, outlet);
    self->to = to;
    self->room = room;
    self->until = until;
    return Py_NewRef(Py_None);
}

static PyObject *end(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    clear(self);
    return Py_NewRef(Py_None);
}

static PyObject *get_ride_from(PyObject *self, void *Py_UNUSED(closure))
{
    double time = ((StepObject *)self)->ride_from;
    return time < INFINITY ? PyFloat_FromDouble(time) : Py_NewRef(Py_None);
}

static int set_ride_from(PyObject *self, PyObject *value, void *Py_UNUSED(closure))
{
    moment time = {INFINITY, NULL};
    if (value != NULL && value != Py_None && !parse_moment(value, &time)) {
        return -1;
    }
    ((StepObject *)self)->ride_from = time.seconds;
    return 0;
}

static PyObject *step_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *writer, *number;
    size_t path;
    if (!PyArg_ParseTuple(args, "O!O", writer_type, &writer, &number) ||
        !parse_path(number, &path)) {
        return NULL;
    }
    StepObject *self = (StepObject *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->writer = Py_NewRef(writer);
        self->path = path;
        self->ride_from = INFINITY;
        clear((PyObject *)self);
    }
    return (PyObject *)self;
}

static int traverse(PyObject *object, visitproc visit, void *arg)
{
    StepObject *self = (StepObject *)object;
    Py_VISIT(Py_TYPE(object));
    Py_VISIT(self->take_frames);
    Py_VISIT(self->outlet);
    Py_VISIT(self->address);
    return 0;
}

static void step_dealloc(PyObject *object)
{
    StepObject *self = (StepObject *)object;
    PyObject_GC_UnTrack(object);
    Py_DECREF(self->writer);
    Py_DECREF(self->take_frames);
    Py_DECREF(self->outlet);
    Py_DECREF(self->address);
    free_object(object);
}

static PyMethodDef methods[] = {
    {"start", start, METH_VARARGS, NULL},
    {"follow", FAST_METHOD(follow), NULL},
    {"end", end, METH_NOARGS, NULL},
    {0},
};

static PyGetSetDef properties[] = {{"ride_from", get_ride_from, set_ride_from, NULL, NULL}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, step_new}, {Py_tp_dealloc, step_dealloc}, {Py_tp_traverse, traverse},
    {Py_tp_clear, clear},  {Py_tp_methods, methods},      {Py_tp_getset, properties},
    {0},
};

PyType_Spec step_spec = COLLECTED_TYPE_SPEC(Step, slots);

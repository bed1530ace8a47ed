/* Endpoint: batched calls on a UDP socket. */
#include "bindings.h"

typedef struct {
    PyObject_HEAD
    Endpoint endpoint;
    PyObject *last_source; /* handed out again while the source repeats: its hash is cached */
} EndpointObject;

Endpoint *endpoint_of(PyObject *self)
{
    return &((EndpointObject *)self)->endpoint;
}

static PyObject *endpoint_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {
        "fd", "family", "connected", "wildcard", "is_link", "batching", "offload", NULL,
    };
    int fd, family, connected, wildcard, is_link, batching, offload;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "iippppp", names, &fd, &family, &connected,
                                     &wildcard, &is_link, &batching, &offload)) {
        return NULL;
    }
    Endpoint endpoint = {
        .fd = fd,
        .family = family,
        .connected = connected,
        .batching = batching && HAVE_BATCHING,
        .spares_gso = is_link,
    };
    enlarge_buffers(&endpoint);
    if (connected) {
        enable_errors(&endpoint);
    }
    if (offload) {
        enable_offload(&endpoint);
    }
    if (!enable_timestamps(&endpoint) || (wildcard && !enable_local_addresses(&endpoint)) ||
        (is_link && !forbid_fragments(&endpoint))) {
        return PyErr_SetFromErrno(PyExc_OSError);
    }
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        *endpoint_of(self) = endpoint;
    }
    return self;
}

static void endpoint_dealloc(PyObject *self)
{
    Py_XDECREF(((EndpointObject *)self)->last_source);
    free_object(self);
}

void receive_records(PyObject *self, double max_age, double now, reception *came)
{
    came->endpoint = self;
    came->received.datagrams = (batch){0};
    if (endpoint_of(self)->fd >= 0) {
        endpoint_receive(endpoint_of(self), max_age, now, &came->received);
    }
}

PyObject *name_source(void *context, uint32_t tag)
{
    reception *came = context;
    PyObject **last = &((EndpointObject *)came->endpoint)->last_source;
    span source = {(const uint8_t *)&came->received.sources[tag], came->received.source_sizes[tag]};
    if (*last == NULL || span_of(*last).size != source.size ||
        memcmp(span_of(*last).bytes, source.bytes, source.size) != 0) {
        Py_XDECREF(*last);
        *last = new_bytes(source);
    }
    return Py_XNewRef(*last);
}

static PyObject *receive(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    double max_age = has_arguments(count, 0, 2) && count >= 1 ? PyFloat_AsDouble(args[0]) : 0;
    double now = count == 2 && !PyErr_Occurred() ? PyFloat_AsDouble(args[1]) : steady_clock();
    if (PyErr_Occurred()) {
        return NULL;
    }
    reception came;
    receive_records(self, max_age, now, &came);
    return new_runs(&came.received.datagrams, name_source, &came);
}

bool parse_address(PyObject *address, span *to)
{
    *to = PyBytes_Check(address) ? span_of(address) : (span){0};
    if (address != Py_None && to->size != PEER_ONLY_SIZE && to->size != WITH_LOCAL_SIZE) {
        PyErr_SetString(PyBytes_Check(address) ? PyExc_ValueError : PyExc_TypeError,
                        "an address must come from receive() or pack_address()");
        return false;
    }
    return true;
}

void send_records(PyObject *self, span records, size_t count, span to)
{
    Endpoint *endpoint = endpoint_of(self);
    if (endpoint->fd < 0) {
        endpoint->drops.count[DROP_SEND_ERROR] += count;
    } else {
        endpoint_send(endpoint, records, count, to);
    }
}

static PyObject *send_batch(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    span to;
    if (!has_arguments(count, 1, 2) || !parse_address(count == 2 ? args[1] : Py_None, &to)) {
        return NULL;
    }
    BatchObject *datagrams = as_batch(args[0]);
    if (datagrams == NULL) {
        return NULL;
    }
    send_records(self, datagrams->records, datagrams->count, to);
    Py_DECREF(datagrams);
    return Py_NewRef(Py_None);
}

static PyObject *join(PyObject *self, PyObject *args)
{
    PyObject *group_object, *source_object;
    unsigned int interface;
    span group, source;
    if (!PyArg_ParseTuple(args, "SOI", &group_object, &source_object, &interface) ||
        !parse_address(group_object, &group) || !parse_address(source_object, &source)) {
        return NULL;
    }
    if (!join_group(endpoint_of(self), (const Address *)group.bytes, (const Address *)source.bytes,
                    interface)) {
        return PyErr_SetFromErrno(PyExc_OSError);
    }
    return Py_NewRef(Py_None);
}

static PyObject *take_drops(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    Endpoint *endpoint = endpoint_of(self);
    if (endpoint->fd >= 0) {
        tally_kernel_drops(endpoint);
    }
    PyObject *taken = PyList_New(0);
    for (size_t reason = 0; taken != NULL && reason < DROP_REASON_COUNT; reason++) {
        Py_ssize_t count = (Py_ssize_t)endpoint->drops.count[reason];
        if (count > 0 && !append_new(taken, Py_BuildValue("sn", DROP_NAMES[reason], count))) {
            Py_CLEAR(taken);
        }
    }
    endpoint->drops = (Tally){0};
    return taken;
}

PyObject *socket_drop_reasons(void)
{
    PyObject *names = PyTuple_New(DROP_REASON_COUNT);
    for (int reason = 0; names != NULL && reason < DROP_REASON_COUNT; reason++) {
        PyObject *name = PyUnicode_FromString(DROP_NAMES[reason]);
        if (name == NULL || PyTuple_SetItem(names, reason, name) < 0) {
            Py_CLEAR(names);
        }
    }
    return names;
}

static PyObject *detach(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    endpoint_of(self)->fd = -1;
    return Py_NewRef(Py_None);
}

static PyObject *uses_gso(PyObject *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(endpoint_of(self)->gso);
}

static PyObject *backlog_since(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    double since = endpoint_of(self)->backlog_since;
    return since > 0 ? PyFloat_FromDouble(since) : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"receive", FAST_METHOD(receive), NULL},
    {"send", FAST_METHOD(send_batch), NULL},
    {"join", join, METH_VARARGS, NULL},
    {"take_drops", take_drops, METH_NOARGS, NULL},
    {"backlog_since", backlog_since, METH_NOARGS, NULL},
    {"detach", detach, METH_NOARGS, NULL},
    {0},
};

static PyGetSetDef properties[] = {{"uses_gso", uses_gso, NULL, NULL, NULL}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, endpoint_new},
    {Py_tp_dealloc, endpoint_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_getset, properties},
    {0},
};

PyType_Spec endpoint_spec = TYPE_SPEC(Endpoint, slots);

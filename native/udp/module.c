/* fectunnel._native.udp: the Python face of Endpoint. udp.pyi documents it. */
#include "endpoint.h"

static int endpoint_init(PyObject *self, PyObject *args, PyObject *keywords) {
    static char *names[] = {
        "fd", "family", "drops", "connected", "wildcard", "dont_fragment", "batching", "offload",
        NULL,
    };
    Endpoint *endpoint = (Endpoint *)self;
    PyObject *drops;
    int connected, wildcard, dont_fragment, batching, offload;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "iiOppppp", names, &endpoint->fd,
                                     &endpoint->family, &drops, &connected, &wildcard,
                                     &dont_fragment, &batching, &offload)) {
        return -1;
    }
    endpoint->connected = connected;
    endpoint->batching = batching && HAVE_BATCHING;
    enlarge_buffers(endpoint);
    if (offload) {
        enable_offload(endpoint);
    }
    if (!enable_timestamps(endpoint) || (wildcard && !enable_local_addresses(endpoint)) ||
        (dont_fragment && !forbid_fragments(endpoint))) {
        PyErr_SetFromErrno(PyExc_OSError);
        return -1;
    }
    Py_CLEAR(endpoint->drops);
    endpoint->drops = Py_NewRef(drops);
    return 0;
}

static void endpoint_dealloc(PyObject *self) {
    Endpoint *endpoint = (Endpoint *)self;
    PyTypeObject *type = Py_TYPE(self);
    Py_XDECREF(endpoint->drops);
    Py_XDECREF(endpoint->last_source);
    freefunc free_object = (freefunc)PyType_GetSlot(type, Py_tp_free);
    free_object(self);
    Py_DECREF(type);
}

/*
 * Finds the optional last argument, which follows `required` positional ones and may be given
 * by name. Leaves `value` alone if it is absent. False with an exception set.
 */
static bool parse_optional(PyObject *const *args, Py_ssize_t count, PyObject *keywords,
                           Py_ssize_t required, const char *name, PyObject **value) {
    Py_ssize_t named = keywords ? PyTuple_Size(keywords) : 0;
    if (count < required || count + named > required + 1 ||
        (named > 0 && PyUnicode_CompareWithASCIIString(PyTuple_GetItem(keywords, 0), name) != 0)) {
        PyErr_Format(PyExc_TypeError, "expected %zd positional argument(s) and an optional '%s'",
                     required, name);
        return false;
    }
    if (count + named > required) {
        *value = args[required];
    }
    return true;
}

static bool is_attached(const Endpoint *endpoint) {
    return endpoint->drops != NULL && endpoint->fd >= 0;
}

static PyObject *receive_method(PyObject *self, PyObject *const *args, Py_ssize_t count,
                                PyObject *keywords) {
    Endpoint *endpoint = (Endpoint *)self;
    PyObject *age = NULL;
    if (!parse_optional(args, count, keywords, 0, "max_age", &age)) {
        return NULL;
    }
    double max_age = age ? PyFloat_AsDouble(age) : 0;
    if (max_age == -1 && PyErr_Occurred()) {
        return NULL;
    }
    if (!is_attached(endpoint)) {
        return PyList_New(0);
    }
    Tally tally = {0};
    PyObject *runs = endpoint_receive(endpoint, max_age, &tally);
    if (runs != NULL && !tally_report(&tally, endpoint->drops)) {
        Py_CLEAR(runs);
    }
    return runs;
}

static PyObject *report(const Endpoint *endpoint, const Tally *tally) {
    if (endpoint->drops != NULL && !tally_report(tally, endpoint->drops)) {
        return NULL;
    }
    return Py_NewRef(Py_None);
}

static PyObject *send_method(PyObject *self, PyObject *const *args, Py_ssize_t count,
                             PyObject *keywords) {
    Endpoint *endpoint = (Endpoint *)self;
    PyObject *to = Py_None;
    if (!parse_optional(args, count, keywords, 1, "to", &to)) {
        return NULL;
    }
    if (!PyList_CheckExact(args[0])) {
        PyErr_SetString(PyExc_TypeError, "datagrams must be a list of bytes");
        return NULL;
    }
    Tally tally = {0};
    if (!is_attached(endpoint)) {
        tally.count[DROP_SEND_ERROR] = (size_t)PyList_Size(args[0]);
    } else if (!endpoint_send(endpoint, args[0], to, &tally)) {
        return NULL;
    }
    return report(endpoint, &tally);
}

static PyObject *count_kernel_drops_method(PyObject *self, PyObject *Py_UNUSED(ignored)) {
    Endpoint *endpoint = (Endpoint *)self;
    Tally tally = {0};
    if (is_attached(endpoint)) {
        tally_kernel_drops(endpoint, &tally);
    }
    return report(endpoint, &tally);
}

static PyObject *detach_method(PyObject *self, PyObject *Py_UNUSED(ignored)) {
    ((Endpoint *)self)->fd = -1;
    return Py_NewRef(Py_None);
}

static PyObject *get_uses_gso(PyObject *self, void *Py_UNUSED(closure)) {
    return PyBool_FromLong(((Endpoint *)self)->gso);
}

#define FAST_METHOD(function) (PyCFunction)(void (*)(void))(function), METH_FASTCALL | METH_KEYWORDS

static PyMethodDef endpoint_methods[] = {
    {"receive", FAST_METHOD(receive_method), "Read one batch, as runs of datagrams by source."},
    {"send", FAST_METHOD(send_method), "Send datagrams, counting those that cannot go."},
    {"count_kernel_drops", count_kernel_drops_method, METH_NOARGS, "Count new queue overflows."},
    {"_detach", detach_method, METH_NOARGS, "Stop using the file descriptor."},
    {NULL, NULL, 0, NULL},
};

static PyGetSetDef endpoint_properties[] = {
    {"uses_gso", get_uses_gso, NULL, "Whether sends use segmentation offload.", NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyType_Slot endpoint_slots[] = {
    {Py_tp_init, endpoint_init},
    {Py_tp_dealloc, endpoint_dealloc},
    {Py_tp_methods, endpoint_methods},
    {Py_tp_getset, endpoint_properties},
    {0, NULL},
};

static PyType_Spec endpoint_spec = {
    .name = "fectunnel._native.udp.Endpoint",
    .basicsize = sizeof(Endpoint),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .slots = endpoint_slots,
};

static struct PyModuleDef module_definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "fectunnel._native.udp",
    .m_doc = "Batched UDP socket calls.",
    .m_size = -1,
};

/* Adds and gives up a new reference, which is NULL if making the value failed. */
static bool add_new(PyObject *module, const char *name, PyObject *value) {
    bool added = PyModule_AddObjectRef(module, name, value) == 0;
    Py_XDECREF(value);
    return added;
}

PyMODINIT_FUNC PyInit_udp(void) {
    PyObject *module = PyModule_Create(&module_definition);
    if (module == NULL) {
        return NULL;
    }
    if (!add_new(module, "Endpoint", PyType_FromSpec(&endpoint_spec)) ||
        !add_new(module, "DROP_REASONS", drop_reason_names())) {
        Py_CLEAR(module);
    }
    return module;
}

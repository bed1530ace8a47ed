/* The module fectunnel._native, and small helpers for its types. */
#include "bindings.h"

PyTypeObject *batch_type, *cipher_type, *counters_type, *endpoint_type, *flight_type,
    *flow_entry_type, *gate_type, *inlet_type, *reader_type, *step_type, *writer_type;

bool append_new(PyObject *list, PyObject *item)
{
    bool appended = item != NULL && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return appended;
}

bool has_arguments(Py_ssize_t count, Py_ssize_t least, Py_ssize_t most)
{
    if (count < least || count > most) {
        PyErr_Format(PyExc_TypeError, "expected %zd to %zd arguments, not %zd", least, most, count);
    }
    return least <= count && count <= most;
}

bool parse_path(PyObject *number, size_t *path)
{
    *path = PyLong_AsSize_t(number);
    if (*path >= MAX_PATHS && !PyErr_Occurred()) {
        PyErr_Format(PyExc_ValueError, "a path's number must be below %d", MAX_PATHS);
    }
    return *path < MAX_PATHS;
}

void free_object(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    ((freefunc)PyType_GetSlot(type, Py_tp_free))(self);
    Py_DECREF(type);
}

/* The type lives as long as the process. */
static PyTypeObject *add_type(PyObject *module, PyType_Spec *spec)
{
    PyTypeObject *type = (PyTypeObject *)PyType_FromSpec(spec);
    return type != NULL && PyModule_AddType(module, type) == 0 ? type : NULL;
}

static bool add_contents(PyObject *module)
{
    PyObject *reasons = socket_drop_reasons();
    bool added = PyModule_AddObjectRef(module, "SOCKET_DROP_REASONS", reasons) == 0;
    Py_XDECREF(reasons);
    return added && PyModule_AddFunctions(module, pattern_functions) == 0 &&
           (batch_type = add_type(module, &batch_spec)) &&
           (cipher_type = add_type(module, &cipher_spec)) &&
           (counters_type = add_type(module, &counters_spec)) && add_type(module, &encoder_spec) &&
           add_type(module, &decoder_spec) && (endpoint_type = add_type(module, &endpoint_spec)) &&
           (flight_type = add_type(module, &flight_spec)) &&
           (writer_type = add_type(module, &writer_spec)) &&
           (reader_type = add_type(module, &reader_spec)) &&
           (step_type = add_type(module, &step_spec)) &&
           (inlet_type = add_type(module, &inlet_spec)) &&
           (flow_entry_type = add_type(module, &flow_entry_spec)) &&
           (gate_type = add_type(module, &gate_spec)) && add_type(module, &forwarder_spec);
}

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "fectunnel._native",
    .m_size = -1,
    .m_methods = kernel_functions,
};

PyMODINIT_FUNC PyInit__native(void)
{
    gf_init();
    PyObject *module = PyModule_Create(&definition);
    if (module != NULL && !add_contents(module)) {
        Py_CLEAR(module);
    }
    return module;
}

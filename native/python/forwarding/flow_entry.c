/* FlowEntry: what forwarding needs to know of a flow. */
#include "forwarding.h"

static PyObject *used_at, *answered_at; /* the attributes' names */

PyObject *look_up(PyObject *table, PyObject *key, PyTypeObject *type)
{
    PyObject *found = key != NULL ? PyDict_GetItemWithError(table, key) : NULL;
    if (found != NULL && Py_TYPE(found) != type) {
        return PyErr_Format(PyExc_TypeError, "the table holds something other than a %R", type);
    }
    return found;
}

bool note_use(FlowEntryObject *entry, bool is_delivery, moment now)
{
    bool is_answer = is_delivery == entry->is_client;
    return PyObject_SetAttr(entry->flow, used_at, now.object) == 0 &&
           (!is_answer || PyObject_SetAttr(entry->flow, answered_at, now.object) == 0);
}

static bool make_names(void)
{
    used_at = used_at ? used_at : PyUnicode_InternFromString("used_at");
    answered_at = answered_at ? answered_at : PyUnicode_InternFromString("answered_at");
    return used_at != NULL && answered_at != NULL;
}

static PyObject *flow_entry_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"flow", "id", "endpoint", "to", "is_client", NULL};
    PyObject *flow, *endpoint, *address;
    unsigned int id;
    int is_client;
    span to;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "OIO!Op", names, &flow, &id, endpoint_type,
                                     &endpoint, &address, &is_client) ||
        !parse_address(address, &to) || !make_names()) {
        return NULL;
    }
    FlowEntryObject *self = (FlowEntryObject *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->flow = Py_NewRef(flow);
        self->endpoint = Py_NewRef(endpoint);
        self->address = Py_NewRef(address);
        self->to = to;
        self->id = id;
        self->is_client = is_client;
    }
    return (PyObject *)self;
}

static PyObject *get_flow(PyObject *self, void *Py_UNUSED(closure))
{
    return Py_NewRef(((FlowEntryObject *)self)->flow);
}

static int traverse(PyObject *self, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(self));
    Py_VISIT(((FlowEntryObject *)self)->flow);
    return 0;
}

static void flow_entry_dealloc(PyObject *object)
{
    FlowEntryObject *self = (FlowEntryObject *)object;
    PyObject_GC_UnTrack(object);
    Py_DECREF(self->flow);
    Py_DECREF(self->endpoint);
    Py_DECREF(self->address);
    free_object(object);
}

static PyGetSetDef properties[] = {{"flow", get_flow, NULL, NULL, NULL}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, flow_entry_new},
    {Py_tp_dealloc, flow_entry_dealloc},
    {Py_tp_traverse, traverse},
    {Py_tp_getset, properties},
    {0},
};

PyType_Spec flow_entry_spec = COLLECTED_TYPE_SPEC(FlowEntry, slots);

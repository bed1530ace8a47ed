#include "bridges.h"

attribute_names names;

bool make_names(void)
{
#define MAKE_NAME(name)                                             \
    if ((names.name = PyUnicode_InternFromString(#name)) == NULL) { \
        return false;                                               \
    }
    FOR_EACH_NAME(MAKE_NAME)
    return true;
}

/* Gives up the reference to `count`. */
static PyObject *increased(PyObject *count, uint64_t amount)
{
    PyObject *added = count ? PyLong_FromUnsignedLongLong(amount) : NULL;
    PyObject *sum = added ? PyNumber_Add(count, added) : NULL;
    Py_XDECREF(count);
    Py_XDECREF(added);
    return sum;
}

bool add_to(PyObject *object, PyObject *name, uint64_t amount)
{
    if (amount == 0) {
        return true;
    }
    PyObject *sum = increased(PyObject_GetAttr(object, name), amount);
    bool stored = sum != NULL && PyObject_SetAttr(object, name, sum) == 0;
    Py_XDECREF(sum);
    return stored;
}

bool add_traffic(PyObject *stats, PyObject *direction, PyObject *kind, traffic *counted)
{
    if (counted->packets == 0) {
        return true;
    }
    PyObject *wire = PyObject_GetAttr(stats, direction);
    PyObject *total = wire ? PyObject_GetAttr(wire, kind) : NULL;
    bool added = total != NULL && add_to(total, names.packets, counted->packets) &&
                 add_to(total, names.size, counted->size);
    Py_XDECREF(wire);
    Py_XDECREF(total);
    *counted = (traffic){0};
    return added;
}

bool count_drop(PyObject *stats, const char *reason)
{
    PyObject *drops = PyObject_GetAttr(stats, names.drops);
    PyObject *sum = drops ? increased(PyMapping_GetItemString(drops, reason), 1) : NULL;
    bool stored = sum != NULL && PyMapping_SetItemString(drops, reason, sum) == 0;
    Py_XDECREF(drops);
    Py_XDECREF(sum);
    return stored;
}

bool append_new(PyObject *list, PyObject *item)
{
    bool appended = item != NULL && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return appended;
}

PyObject *apply_cipher(PyObject *cipher, uint64_t index, PyObject *text)
{
    uint8_t bytes[NONCE_SIZE];
    write_big_endian(bytes, index, NONCE_SIZE);
    PyObject *nonce = text ? new_bytes(bytes, NONCE_SIZE) : NULL;
    PyObject *result =
        nonce ? PyObject_CallFunctionObjArgs(cipher, nonce, text, Py_None, NULL) : NULL;
    Py_XDECREF(nonce);
    Py_XDECREF(text);
    if (result != NULL && !PyBytes_Check(result)) {
        Py_CLEAR(result);
        PyErr_SetString(PyExc_TypeError, "the cipher must return bytes");
    }
    return result;
}

void free_object(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    ((freefunc)PyType_GetSlot(type, Py_tp_free))(self);
    Py_DECREF(type);
}

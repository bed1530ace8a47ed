/* Small bridges to Python objects. A false or NULL result means that an exception is set. */
#ifndef FECTUNNEL_BRIDGES_H
#define FECTUNNEL_BRIDGES_H

#include <Python.h>
#include <stdbool.h>
#include <string.h>
#include <structmember.h>

#include "layout.h"

#define FOR_EACH_NAME(X)                                                                          \
    X(application_bytes) X(data) X(delivered) X(drops) X(gaps) X(lost) X(next) X(observe)         \
    X(packets) X(parity) X(received) X(repair_bytes) X(repair_delays) X(repaired) X(sent) X(size) \
    X(taken)

/* Attribute names, made once. */
#define DECLARE_NAME(name) PyObject *name;
typedef struct {
    FOR_EACH_NAME(DECLARE_NAME)
} attribute_names;
extern attribute_names names;
bool make_names(void);

/* Packets and their bytes, gathered here and added to a Traffic object once per call. */
typedef struct {
    uint64_t packets;
    uint64_t size;
} traffic;

bool add_to(PyObject *object, PyObject *name, uint64_t amount);
bool add_traffic(PyObject *stats, PyObject *direction, PyObject *kind, traffic *counted);
bool count_drop(PyObject *stats, const char *reason);

/* Appends and gives up a new reference, which is NULL if making the item failed. */
bool append_new(PyObject *list, PyObject *item);

/* Calls AESGCM's encrypt or decrypt on slot `index`. Gives up the reference to `text`. */
PyObject *apply_cipher(PyObject *cipher, uint64_t index, PyObject *text);

void free_object(PyObject *self);

static inline const uint8_t *bytes_of(PyObject *bytes)
{
    return (const uint8_t *)PyBytes_AsString(bytes);
}

static inline size_t size_of(PyObject *bytes_or_list)
{
    return (size_t)Py_SIZE(bytes_or_list);
}

static inline PyObject *new_bytes(const uint8_t *bytes, size_t size)
{
    return PyBytes_FromStringAndSize((const char *)bytes, (Py_ssize_t)size);
}

static inline void replace_reference(PyObject **place, PyObject *object)
{
    PyObject *old = *place;
    *place = Py_XNewRef(object);
    Py_XDECREF(old);
}

#define FAST_METHOD(function) (PyCFunction)(void (*)(void))(function), METH_FASTCALL

extern PyType_Spec writer_spec;
extern PyType_Spec reader_spec;

#endif

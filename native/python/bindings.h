/* What the bindings share. fectunnel/_native.pyi documents them.

   A false or NULL result means that a Python exception is set.

   A wheel must run on Pythons older than the one that built it. That rules out Py_RETURN_NONE and
   formats with a length, such as y#. tests/install/test_stable_abi.py lists the safe macros. */
#ifndef FECTUNNEL_BINDINGS_H
#define FECTUNNEL_BINDINGS_H

#include <Python.h>

#include "batch.h"
#include "cipher.h"
#include "code.h"
#include "counters.h"
#include "flight.h"

#define FAST_METHOD(function) (PyCFunction)(void (*)(void))(function), METH_FASTCALL
#define TYPE_SPEC(name, slots)                                                                    \
    {"fectunnel._native." #name, sizeof(name##Object), 0, Py_TPFLAGS_DEFAULT, slots}

extern PyType_Spec batch_spec, cipher_spec, counters_spec, decoder_spec, encoder_spec,
    endpoint_spec, flight_spec, reader_spec, writer_spec;
extern PyTypeObject *batch_type, *cipher_type, *counters_type, *flight_type;
extern PyMethodDef kernel_functions[], pattern_functions[];

/* Never changes once it is made. Runs cut from one buffer share it through the first of them. */
typedef struct {
    PyObject_HEAD
    uint8_t *buffer;
    PyObject *owner;
    span records;
    size_t count;
} BatchObject;

/* Takes over the bytes of `made`, also on failure. */
PyObject *new_batch(batch *made);

/* The same, as a list of (name, Batch) with one item for each stretch of equal tags. */
PyObject *new_runs(batch *made, PyObject *(*name_of)(void *context, uint32_t tag), void *context);

/* Returns a new reference to the same Batch, or to one made from a list of bytes. */
BatchObject *as_batch(PyObject *datagrams);

cipher *cipher_of(PyObject *object);
counters *counters_of(PyObject *object);
flight *flight_of(PyObject *object);
bool parse_code(PyObject *description, stream_code *code);
bool parse_path(PyObject *number, size_t *path);
PyObject *socket_drop_reasons(void);

/* Appends and gives up a new reference, which is NULL if making the item failed. */
bool append_new(PyObject *list, PyObject *item);
bool has_arguments(Py_ssize_t count, Py_ssize_t least, Py_ssize_t most);
void free_object(PyObject *self);

static inline span span_of(PyObject *bytes)
{
    return (span){(const uint8_t *)PyBytes_AsString(bytes), (size_t)Py_SIZE(bytes)};
}

static inline PyObject *new_bytes(span bytes)
{
    return PyBytes_FromStringAndSize((const char *)bytes.bytes, (Py_ssize_t)bytes.size);
}

static inline void replace_reference(PyObject **place, PyObject *object)
{
    PyObject *old = *place;
    *place = Py_XNewRef(object);
    Py_XDECREF(old);
}

#endif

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
#include "endpoint.h"
#include "flight.h"
#include "writer.h"

#define FAST_METHOD(function) (PyCFunction)(void (*)(void))(function), METH_FASTCALL
#define TYPE_SPEC(name, slots)                                                                    \
    {"fectunnel._native." #name, sizeof(name##Object), 0, Py_TPFLAGS_DEFAULT, slots}

extern PyType_Spec batch_spec, cipher_spec, counters_spec, decoder_spec, encoder_spec,
    endpoint_spec, flight_spec, flow_entry_spec, forwarder_spec, gate_spec, inlet_spec, reader_spec,
    step_spec, writer_spec;
extern PyTypeObject *batch_type, *cipher_type, *counters_type, *endpoint_type, *flight_type,
    *flow_entry_type, *gate_type, *inlet_type, *reader_type, *step_type, *writer_type;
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

/* The same, if each record can be a whole frame. */
BatchObject *as_frames(PyObject *frames);

/* Removes the leading records that have one tag, which it gives as their flow. */
run take_run(span *records);
PyObject *name_flow(void *context, uint32_t flow);

enum { USUAL_RUNS = 32 };

/* A list of (flow, datagrams), as the core takes it. */
typedef struct {
    size_t count;
    run *runs;
    BatchObject **batches; /* which hold their bytes */
    run usual_runs[USUAL_RUNS];
    BatchObject *usual_batches[USUAL_RUNS];
} run_list;

bool parse_runs(PyObject *list, run_list *parsed);
void free_runs(run_list *parsed);

bool has_session(PyObject *writer);

/* For a Writer that has a session. Sets `failed` in `packets` if it cannot. */
void write_on_path(PyObject *writer, size_t path, const run *runs, size_t count, span frames,
                   double now, batch *packets);

/* Returns a Reader's events, or None. Sets `failed` in `deliveries` if it cannot read. */
PyObject *read_records(PyObject *reader, span packets, uint32_t paths, double now,
                       batch *deliveries);

/* One batch from an Endpoint. */
typedef struct {
    PyObject *endpoint;
    Received received;
} reception;

void receive_records(PyObject *endpoint, double max_age, double now, reception *came);
PyObject *name_source(void *came, uint32_t tag);
void send_records(PyObject *endpoint, span records, size_t count, span to);

/* `to` borrows the address's bytes, and is empty for None. */
bool parse_address(PyObject *address, span *to);

Endpoint *endpoint_of(PyObject *object);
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

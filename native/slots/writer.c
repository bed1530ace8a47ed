/* SlotWriter: datagrams in, sealed slot packets out. See coding.pyi. */
#include <math.h>

#include "bridges.h"
#include "objects.h"
#include "packing.h"

enum { SLOT_HEADER_SIZE = WORD_SIZE + CODED_HEADER_SIZE };
enum { PACKET_OVERHEAD = SEAL_SIZE + SLOT_HEADER_SIZE + STAMP_SIZE + CHUNK_HEADER_SIZE };

/* A code that has been replaced, but still owes parity until the slot before `end`. */
typedef struct {
    uint32_t word;
    PyObject *encoder;
    unsigned long long end;
} drain;

typedef struct {
    PyObject_HEAD
    PyObject *stats;
    PyObject *encrypt;
    uint32_t head;
    uint32_t word;
    PyObject *encoder; /* NULL while uncoded */
    drain drains[MAX_DRAINS];
    unsigned int capacity;
    unsigned int ip_overhead;
    double deadline;
    double last_data_at;
    unsigned long long next_index, data_end, largest_packet, largest_end;
    unsigned long long batches, datagrams, datagram_bytes, application_bytes, repair_bytes;
} Writer;

/* What one call has made so far. */
typedef struct {
    Writer *writer;
    PyObject *packets;
    uint8_t stamp[STAMP_SIZE]; /* for slots without a source */
    traffic sent;
    size_t source_bytes;
} output;

static size_t coded_size(PyObject *encoder, size_t source_size, size_t *width)
{
    *width = encoder ? encoder_next_width(encoder_of(encoder)) : 0;
    return CODED_HEADER_SIZE + source_size + (encoder ? encoder_of(encoder)->code.B * *width : 0);
}

/* Returns the byte after the coded slot, or NULL. */
static uint8_t *write_coded(uint8_t *at, const uint8_t *limit, PyObject *encoder,
                            const uint8_t *source, size_t source_size)
{
    size_t width;
    size_t size = coded_size(encoder, source_size, &width);
    if (at > limit || size > (size_t)(limit - at)) {
        PyErr_SetString(PyExc_ValueError, "the slot does not fit in a packet");
        return NULL;
    }
    if (encoder == NULL) {
        memcpy(write_big_endian(at, source_size, CODED_HEADER_SIZE), source, source_size);
    } else if (encoder_encode(encoder_of(encoder), source, source_size, width, at) != CODING_OK) {
        PyErr_NoMemory();
        return NULL;
    }
    return at + size;
}

static bool is_draining(const Writer *writer, size_t which)
{
    return writer->drains[which].encoder != NULL && writer->drains[which].end > writer->next_index;
}

static uint8_t *write_drains(const Writer *writer, uint8_t *start, const uint8_t *limit)
{
    uint8_t *at = start + FIELD_SIZE;
    for (size_t which = 0; which < MAX_DRAINS; which++) {
        if (is_draining(writer, which)) {
            uint8_t *body = at + FRAME_HEADER_SIZE;
            uint8_t *coded = write_big_endian(body, writer->drains[which].word, WORD_SIZE);
            uint8_t *end = write_coded(coded, limit, writer->drains[which].encoder, start, 0);
            if (end == NULL) {
                return NULL;
            }
            write_big_endian(at, FRAME_DRAIN << 16 | (uint32_t)(end - body), FRAME_HEADER_SIZE);
            at = end;
        }
    }
    write_big_endian(start, (size_t)(at - start) - FIELD_SIZE, FIELD_SIZE);
    return at;
}

static PyObject *seal(Writer *writer, const uint8_t *slot, size_t size)
{
    uint64_t index = writer->next_index++;
    PyObject *sealed = apply_cipher(writer->encrypt, index, new_bytes(slot, size));
    PyObject *packet = sealed ? new_bytes(NULL, HEADER_SIZE + size_of(sealed)) : NULL;
    if (packet != NULL) {
        uint8_t *at = write_big_endian((uint8_t *)PyBytes_AsString(packet), writer->head, 4);
        memcpy(write_big_endian(at, index, 4), bytes_of(sealed), size_of(sealed));
    }
    Py_XDECREF(sealed);
    return packet;
}

static bool emit_slot(void *context, const uint8_t *source, size_t source_size)
{
    output *out = context;
    Writer *writer = out->writer;
    /* Twice the room, so that fixed-size fields need no checks of their own. */
    uint8_t slot[2 * MAX_PACKET];
    const uint8_t *limit = slot + MAX_PACKET + MAX_PACKET / 2;
    bool has_frames = is_draining(writer, 0) || is_draining(writer, 1);
    uint32_t flags = (source_size == 0 ? HAS_STAMP : 0) | (has_frames ? HAS_FRAMES : 0);
    uint8_t *at = write_big_endian(slot, writer->word | flags, WORD_SIZE);
    if (source_size == 0) {
        at = (uint8_t *)memcpy(at, out->stamp, STAMP_SIZE) + STAMP_SIZE;
    }
    at = has_frames ? write_drains(writer, at, limit - MAX_PACKET / 2) : at;
    at = at ? write_coded(at, limit, writer->encoder, source, source_size) : NULL;
    if (at == NULL || !append_new(out->packets, seal(writer, slot, (size_t)(at - slot)))) {
        return false;
    }
    size_t packet_size = (size_t)(at - slot) + SEAL_SIZE;
    if (packet_size > writer->largest_packet) {
        writer->largest_packet = packet_size;
        writer->largest_end = writer->next_index;
    }
    out->sent.packets++;
    out->sent.size += packet_size;
    out->source_bytes += source_size;
    return true;
}

static uint32_t clock_at(double now)
{
    return (uint32_t)((uint64_t)(int64_t)(now * CLOCK_HZ) & 0xffff);
}

/* Tells the receiver how much of the last datagram's deadline has already passed. */
static uint32_t pause_at(const Writer *writer, double now)
{
    double share = (now - writer->last_data_at) / writer->deadline;
    return share < 1 ? (uint32_t)(fmax(share, 0) * PAUSE_STEPS) : PAUSE_STEPS;
}

static bool start_output(output *out, PyObject *self, PyObject *const *args, Py_ssize_t count,
                         double *now)
{
    Writer *writer = (Writer *)self;
    bool sized = writer->capacity >= LEAST_CAPACITY && writer->capacity <= MAX_PACKET;
    if (count != 2 || writer->stats == NULL || writer->encrypt == NULL || !sized) {
        PyErr_SetString(PyExc_TypeError, "needs two arguments, a key and a capacity");
        return false;
    }
    *now = PyFloat_AsDouble(args[1]);
    *out = (output){.writer = writer, .packets = PyErr_Occurred() ? NULL : PyList_New(0)};
    return out->packets != NULL;
}

static PyObject *finish_output(output *out, bool written, PyObject *kind, uint64_t repair_bytes)
{
    Writer *writer = out->writer;
    writer->repair_bytes += written ? repair_bytes : 0;
    if (!written || !add_to(writer->stats, names.repair_bytes, repair_bytes) ||
        !add_traffic(writer->stats, names.sent, kind, &out->sent)) {
        Py_CLEAR(out->packets);
    }
    return out->packets;
}

/* Returns the datagrams of a run, and its flow; NULL if it is not (int, list). */
static PyObject *open_run(PyObject *runs, size_t at, uint32_t *flow)
{
    PyObject *run = PyList_GetItem(runs, (Py_ssize_t)at);
    PyObject *datagrams = run ? PyTuple_GetItem(run, 1) : NULL;
    if (datagrams == NULL || PyList_Size(datagrams) < 0) {
        return NULL;
    }
    *flow = (uint32_t)PyLong_AsUnsignedLong(PyTuple_GetItem(run, 0)) & (RESERVED_FLOWS - 1);
    return PyErr_Occurred() ? NULL : datagrams;
}

/* Packs the datagrams, or only measures them if `packing` is NULL. */
static bool visit_datagrams(PyObject *runs, packer *packing, traffic *total)
{
    *total = (traffic){0};
    for (size_t run = 0; run < size_of(runs); run++) {
        uint32_t flow;
        PyObject *datagrams = open_run(runs, run, &flow);
        for (size_t at = 0; datagrams != NULL && at < size_of(datagrams); at++) {
            char *bytes;
            Py_ssize_t size;
            if (PyBytes_AsStringAndSize(PyList_GetItem(datagrams, (Py_ssize_t)at), &bytes, &size) ||
                (packing && !packer_add(packing, flow, (const uint8_t *)bytes, (size_t)size))) {
                return false;
            }
            total->packets++;
            total->size += (uint64_t)size;
        }
        if (datagrams == NULL) {
            return false;
        }
    }
    return true;
}

static bool count_datagrams(Writer *writer, traffic taken, double now)
{
    uint64_t application_bytes = taken.size + taken.packets * writer->ip_overhead;
    writer->batches++;
    writer->datagrams += taken.packets;
    writer->datagram_bytes += taken.size;
    writer->application_bytes += application_bytes;
    writer->data_end = writer->next_index;
    writer->last_data_at = now;
    return add_to(writer->stats, names.taken, taken.packets) &&
           add_to(writer->stats, names.application_bytes, application_bytes);
}

static PyObject *write_data(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    Writer *writer = (Writer *)self;
    output out;
    traffic taken;
    double now;
    if (!start_output(&out, self, args, count, &now)) {
        return NULL;
    }
    bool valid = PyList_Size(args[0]) >= 0 && visit_datagrams(args[0], NULL, &taken);
    if (!valid || taken.packets == 0) {
        return finish_output(&out, valid, names.data, 0);
    }
    packer packing;
    packing.sink = emit_slot;
    packing.context = &out;
    packing.number = writer->datagrams;
    packing.clock = clock_at(now);
    size_t room = even_room(writer->capacity, taken.packets, taken.size);
    packer_start(&packing, room, pause_at(writer, now));
    bool written = visit_datagrams(args[0], &packing, &taken) && packer_flush(&packing) &&
                   count_datagrams(writer, taken, now);
    uint64_t slots = out.sent.packets;
    uint64_t parity = out.sent.size - out.source_bytes - slots * (SEAL_SIZE + SLOT_HEADER_SIZE);
    uint64_t splits = slots > taken.packets ? slots - taken.packets : 0;
    uint64_t repair_bytes = parity + splits * (PACKET_OVERHEAD + writer->ip_overhead);
    return finish_output(&out, written, names.data, repair_bytes);
}

static PyObject *write_fillers(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    Writer *writer = (Writer *)self;
    output out;
    double now;
    if (!start_output(&out, self, args, count, &now)) {
        return NULL;
    }
    write_stamp(out.stamp, clock_at(now), pause_at(writer, now), writer->datagrams);
    Py_ssize_t wanted = PyLong_AsSsize_t(args[0]);
    bool written = !PyErr_Occurred();
    for (; written && wanted > 0; wanted--) {
        written = emit_slot(&out, out.stamp, 0);
    }
    uint64_t repair_bytes = out.sent.size + out.sent.packets * writer->ip_overhead;
    return finish_output(&out, written, names.parity, repair_bytes);
}

static PyObject *use_key(PyObject *self, PyObject *args)
{
    Writer *writer = (Writer *)self;
    PyObject *encrypt;
    if (!PyArg_ParseTuple(args, "IO", &writer->head, &encrypt)) {
        return NULL;
    }
    replace_reference(&writer->encrypt, encrypt);
    Py_RETURN_NONE;
}

static PyObject *use_codes(PyObject *self, PyObject *args)
{
    Writer *writer = (Writer *)self;
    uint32_t word;
    PyObject *encoder;
    drain drains[MAX_DRAINS] = {0};
    if (!PyArg_ParseTuple(args, "IO|(IO!K)(IO!K)", &word, &encoder, &drains[0].word, encoder_type,
                          &drains[0].encoder, &drains[0].end, &drains[1].word, encoder_type,
                          &drains[1].encoder, &drains[1].end)) {
        return NULL;
    }
    if (encoder != Py_None && Py_TYPE(encoder) != encoder_type) {
        return PyErr_Format(PyExc_TypeError, "needs an Encoder or None");
    }
    writer->word = word;
    replace_reference(&writer->encoder, encoder == Py_None ? NULL : encoder);
    for (size_t which = 0; which < MAX_DRAINS; which++) {
        writer->drains[which].word = drains[which].word;
        writer->drains[which].end = drains[which].end;
        replace_reference(&writer->drains[which].encoder, drains[which].encoder);
    }
    Py_RETURN_NONE;
}

static int writer_init(PyObject *self, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    Writer *writer = (Writer *)self;
    PyObject *stats;
    if (!PyArg_ParseTuple(args, "O", &stats)) {
        return -1;
    }
    replace_reference(&writer->stats, stats);
    writer->last_data_at = -INFINITY;
    return 0;
}

static void writer_dealloc(PyObject *self)
{
    Writer *writer = (Writer *)self;
    Py_XDECREF(writer->stats);
    Py_XDECREF(writer->encrypt);
    Py_XDECREF(writer->encoder);
    for (size_t which = 0; which < MAX_DRAINS; which++) {
        Py_XDECREF(writer->drains[which].encoder);
    }
    free_object(self);
}

#define MEMBER(type, name) {#name, type, offsetof(Writer, name), 0, NULL}

static PyMemberDef members[] = {
    MEMBER(T_UINT, capacity),
    MEMBER(T_UINT, ip_overhead),
    MEMBER(T_DOUBLE, deadline),
    MEMBER(T_DOUBLE, last_data_at),
    MEMBER(T_ULONGLONG, next_index),
    MEMBER(T_ULONGLONG, data_end),
    MEMBER(T_ULONGLONG, largest_packet),
    MEMBER(T_ULONGLONG, largest_end),
    MEMBER(T_ULONGLONG, batches),
    MEMBER(T_ULONGLONG, datagrams),
    MEMBER(T_ULONGLONG, datagram_bytes),
    MEMBER(T_ULONGLONG, application_bytes),
    MEMBER(T_ULONGLONG, repair_bytes),
    {0},
};

static PyMethodDef methods[] = {
    {"write", FAST_METHOD(write_data), NULL},
    {"fill", FAST_METHOD(write_fillers), NULL},
    {"use_key", use_key, METH_VARARGS, NULL},
    {"use_codes", use_codes, METH_VARARGS, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_init, writer_init},
    {Py_tp_dealloc, writer_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_members, members},
    {0},
};

PyType_Spec writer_spec = {"fectunnel._native.coding.SlotWriter", sizeof(Writer), 0,
                           Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE, slots};

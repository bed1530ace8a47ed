/* SlotReader: sealed slot packets in, datagrams out. See coding.pyi. */
#include "intake.h"

/* A batch ends here, so that the caller can hold the connection to its budget. */
enum { EFFORT_PER_CALL = 1000000 };

typedef struct {
    PyObject_HEAD
    intake in;
    PyObject *arrivals;
    PyObject *decrypt;
    PyObject *forgery; /* the exception that `decrypt` raises */
    uint32_t head;
    char quiet;
} Reader;

static Reader *ready_reader(PyObject *self, Py_ssize_t count, Py_ssize_t expected)
{
    if (((Reader *)self)->arrivals == NULL || count != expected) {
        PyErr_SetString(PyExc_TypeError, "not initialised, or the wrong number of arguments");
        return NULL;
    }
    return (Reader *)self;
}

static PyObject *take_deliveries(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    release_queue *queue = &((Reader *)self)->in.release;
    PyObject *deliveries = queue->deliveries;
    queue->deliveries = queue->open_run = NULL;
    return deliveries ? deliveries : PyList_New(0);
}

static bool finish(Reader *reader, double now)
{
    return release_expire(&reader->in.release, now) && intake_publish(&reader->in);
}

static bool record_gap(Reader *reader, uint64_t start, uint64_t end)
{
    PyObject *gaps = PyObject_GetAttr(reader->arrivals, names.gaps);
    bool recorded = gaps != NULL && append_new(gaps, Py_BuildValue("KK", (unsigned long long)start,
                                                                   (unsigned long long)end));
    Py_XDECREF(gaps);
    reader->quiet = false;
    return recorded;
}

/* Returns how many slots a packet skips; negative unless it is a new one under the current key. */
static int64_t slots_skipped(const Reader *reader, PyObject *packet, uint64_t next)
{
    if (reader->decrypt == NULL || !PyBytes_Check(packet) || size_of(packet) < SEAL_SIZE ||
        size_of(packet) > MAX_PACKET || read_big_endian(bytes_of(packet), 4) != reader->head) {
        return -1;
    }
    return wrapped_distance(read_big_endian(bytes_of(packet) + 4, 4), next, 32);
}

static bool read_packet(Reader *reader, PyObject *packet, uint64_t *next, int64_t ahead, double now)
{
    uint64_t index = *next + (uint64_t)ahead;
    PyObject *sealed = new_bytes(bytes_of(packet) + HEADER_SIZE, size_of(packet) - HEADER_SIZE);
    PyObject *slot = apply_cipher(reader->decrypt, index, sealed);
    if (slot == NULL) {
        if (!PyErr_ExceptionMatches(reader->forgery)) {
            return false;
        }
        PyErr_Clear();
        return count_drop(reader->in.release.stats, "bad_authentication");
    }
    bool taken = ahead == 0 || record_gap(reader, *next, index);
    *next = index + 1;
    taken = taken && intake_take(&reader->in, index, slot, ahead, now);
    Py_DECREF(slot);
    return taken;
}

static bool read_leading(Reader *reader, PyObject *packets, uint64_t *next, double now)
{
    Py_ssize_t count = 0;
    for (; count < Py_SIZE(packets) && reader->in.effort < EFFORT_PER_CALL; count++) {
        PyObject *packet = PyList_GetItem(packets, count);
        int64_t ahead = slots_skipped(reader, packet, *next);
        if (ahead < 0) {
            break;
        }
        if (!read_packet(reader, packet, next, ahead, now)) {
            return false;
        }
    }
    return PyList_SetSlice(packets, 0, count, NULL) == 0;
}

static PyObject *read_packets(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    Reader *reader = ready_reader(self, count, 2);
    if (reader == NULL || PyList_Size(args[0]) < 0) {
        return NULL;
    }
    double now = PyFloat_AsDouble(args[1]);
    PyObject *stored = PyErr_Occurred() ? NULL : PyObject_GetAttr(reader->arrivals, names.next);
    uint64_t first = stored ? PyLong_AsUnsignedLongLong(stored) : 0;
    Py_XDECREF(stored);
    uint64_t next = first;
    double wake_at = release_wake_at(&reader->in.release);
    if (PyErr_Occurred() || !read_leading(reader, args[0], &next, now) ||
        !add_to(reader->arrivals, names.next, next - first) || !finish(reader, now)) {
        return NULL;
    }
    bool eventful = reader->in.effort > 0 || reader->in.skips_parity ||
                    release_wake_at(&reader->in.release) < wake_at || Py_SIZE(args[0]) > 0;
    return reader->quiet && !eventful ? take_deliveries(self, NULL) : Py_NewRef(Py_None);
}

static PyObject *take_slot(PyObject *self, PyObject *args)
{
    Reader *reader = ready_reader(self, 0, 0);
    unsigned long long index;
    PyObject *slot;
    long long ahead;
    double now;
    if (reader == NULL || !PyArg_ParseTuple(args, "KSLd", &index, &slot, &ahead, &now) ||
        !intake_take(&reader->in, index, slot, ahead, now) || !finish(reader, now)) {
        return NULL;
    }
    Py_RETURN_NONE;
}

static PyObject *expire(PyObject *self, PyObject *argument)
{
    Reader *reader = ready_reader(self, 0, 0);
    double now = reader ? PyFloat_AsDouble(argument) : 0;
    return PyErr_Occurred() || !finish(reader, now) ? NULL : Py_NewRef(Py_None);
}

static PyObject *free_buffers(PyObject *self, PyObject *Py_UNUSED(nothing))
{
    intake *in = &((Reader *)self)->in;
    Py_CLEAR(in->decoder);
    release_shrink(&in->release);
    Py_RETURN_NONE;
}

static PyObject *use_key(PyObject *self, PyObject *args)
{
    Reader *reader = (Reader *)self;
    PyObject *decrypt, *forgery;
    if (!PyArg_ParseTuple(args, "IOO", &reader->head, &decrypt, &forgery)) {
        return NULL;
    }
    replace_reference(&reader->decrypt, decrypt);
    replace_reference(&reader->forgery, forgery);
    Py_RETURN_NONE;
}

static PyObject *get_wake_at(PyObject *self, void *Py_UNUSED(closure))
{
    return PyFloat_FromDouble(release_wake_at(&((Reader *)self)->in.release));
}

static int reader_init(PyObject *self, PyObject *args, PyObject *keywords)
{
    static char *parameters[] = {
        "stats",    "arrivals",       "find_decoder",      "max_datagram", "max_fragments",
        "max_held", "max_held_bytes", "max_partial_bytes", NULL,
    };
    Reader *reader = (Reader *)self;
    PyObject *stats, *arrivals, *find_decoder;
    unsigned int datagram, fragments, held, held_bytes, partial_bytes;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "OOOIIIII", parameters, &stats, &arrivals,
                                     &find_decoder, &datagram, &fragments, &held, &held_bytes,
                                     &partial_bytes)) {
        return -1;
    }
    reader->in.limits = (datagram_limits){fragments, datagram};
    reader->in.max_partial_bytes = partial_bytes;
    reader->in.release.max_held = held > 0 ? held : 1;
    reader->in.release.max_held_bytes = held_bytes;
    replace_reference(&reader->in.release.stats, stats);
    replace_reference(&reader->in.find_decoder, find_decoder);
    replace_reference(&reader->arrivals, arrivals);
    return 0;
}

static void reader_dealloc(PyObject *self)
{
    Reader *reader = (Reader *)self;
    release_free(&reader->in.release);
    Py_XDECREF(reader->in.find_decoder);
    Py_XDECREF(reader->in.decoder);
    Py_XDECREF(reader->arrivals);
    Py_XDECREF(reader->decrypt);
    Py_XDECREF(reader->forgery);
    free_object(self);
}

#define INTAKE_MEMBER(type, name) {#name, type, offsetof(Reader, in.name), 0, NULL}

static PyMemberDef members[] = {
    {"quiet", T_BOOL, offsetof(Reader, quiet), 0, NULL},
    {"ordered", T_BOOL, offsetof(Reader, in.release.ordered), 0, NULL},
    INTAKE_MEMBER(T_DOUBLE, deadline),
    INTAKE_MEMBER(T_DOUBLE, hold),
    INTAKE_MEMBER(T_DOUBLE, patience),
    INTAKE_MEMBER(T_DOUBLE, pause_step),
    INTAKE_MEMBER(T_UINT, clock),
    INTAKE_MEMBER(T_DOUBLE, clock_at),
    INTAKE_MEMBER(T_BOOL, skips_parity),
    INTAKE_MEMBER(T_ULONGLONG, effort),
    INTAKE_MEMBER(T_ULONGLONG, slots),
    INTAKE_MEMBER(T_ULONGLONG, largest_packet),
    {0},
};

static PyGetSetDef properties[] = {{"wake_at", get_wake_at, NULL, NULL, NULL}, {0}};

static PyMethodDef methods[] = {
    {"read", FAST_METHOD(read_packets), NULL},
    {"take", take_slot, METH_VARARGS, NULL},
    {"take_deliveries", take_deliveries, METH_NOARGS, NULL},
    {"expire", expire, METH_O, NULL},
    {"free_buffers", free_buffers, METH_NOARGS, NULL},
    {"use_key", use_key, METH_VARARGS, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_init, reader_init}, {Py_tp_dealloc, reader_dealloc}, {Py_tp_methods, methods},
    {Py_tp_members, members},  {Py_tp_getset, properties},      {0},
};

PyType_Spec reader_spec = {"fectunnel._native.coding.SlotReader", sizeof(Reader), 0,
                           Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE, slots};

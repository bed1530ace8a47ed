/* The Python face of the kernels, and of the stream encoder and decoder. */
#include "bindings.h"
#include "decoder.h"
#include "encoder.h"

typedef struct {
    PyObject_HEAD
    stream_encoder encoder;
} EncoderObject;

typedef struct {
    PyObject_HEAD
    stream_decoder decoder;
} DecoderObject;

static stream_encoder *encoder_of(PyObject *object)
{
    return &((EncoderObject *)object)->encoder;
}

static stream_decoder *decoder_of(PyObject *object)
{
    return &((DecoderObject *)object)->decoder;
}

static PyObject *fail(PyObject *abandoned, coding_status status, const char *malformed)
{
    Py_XDECREF(abandoned);
    if (status == CODING_NO_MEMORY) {
        return PyErr_NoMemory();
    }
    PyErr_SetString(PyExc_ValueError, malformed);
    return NULL;
}

bool parse_code(PyObject *description, stream_code *code)
{
    PyObject *matrix;
    Py_ssize_t T, B, N, lanes;
    if (!PyArg_ParseTuple(description, "Snnnn", &matrix, &T, &B, &N, &lanes)) {
        return false;
    }
    coding_status status =
        code_init(code, (const uint8_t *)PyBytes_AsString(matrix), (size_t)PyBytes_Size(matrix),
                  (size_t)T, (size_t)B, (size_t)N, (size_t)lanes);
    if (status != CODING_OK) {
        fail(NULL, status, "the matrix and T, B, N and lanes do not make a streaming code");
    }
    return status == CODING_OK;
}

static PyObject *allocate_for_code(PyTypeObject *type, PyObject *description, stream_code *code)
{
    if (!parse_code(description, code)) {
        return NULL;
    }
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self == NULL) {
        code_release(code);
    }
    return self;
}

static PyObject *encoder_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *description;
    stream_code code;
    if (!PyArg_ParseTuple(args, "O!", &PyTuple_Type, &description)) {
        return NULL;
    }
    PyObject *self = allocate_for_code(type, description, &code);
    if (self == NULL) {
        return NULL;
    }
    coding_status status = encoder_init(encoder_of(self), &code);
    return status == CODING_OK ? self : fail(self, status, "not a streaming code");
}

static void encoder_dealloc(PyObject *self)
{
    encoder_release(encoder_of(self));
    free_object(self);
}

static PyObject *encode(PyObject *self, PyObject *argument)
{
    stream_encoder *encoder = encoder_of(self);
    char *source;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(argument, &source, &size) < 0) {
        return NULL;
    }
    size_t width = encoder_next_width(encoder);
    Py_ssize_t parity_size = (Py_ssize_t)(encoder->code.B * width);
    PyObject *coded = PyBytes_FromStringAndSize(NULL, CODED_HEADER_SIZE + size + parity_size);
    if (coded == NULL) {
        return NULL;
    }
    coding_status status = encoder_encode(encoder, (const uint8_t *)source, (size_t)size, width,
                                          (uint8_t *)PyBytes_AsString(coded));
    return status == CODING_OK ? coded : fail(coded, status, "a source holds at most 65,535 bytes");
}

static PyObject *decoder_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *description;
    Py_ssize_t max_source;
    stream_code code;
    if (!PyArg_ParseTuple(args, "O!n", &PyTuple_Type, &description, &max_source)) {
        return NULL;
    }
    PyObject *self = allocate_for_code(type, description, &code);
    if (self == NULL) {
        return NULL;
    }
    stream_decoder *decoder = decoder_of(self);
    coding_status status = decoder_init(decoder, &code, (size_t)max_source);
    return status == CODING_OK ? self : fail(self, status, "max_source must be 1 to 65,535");
}

static void decoder_dealloc(PyObject *self)
{
    decoder_release(decoder_of(self));
    free_object(self);
}

static bool append_repair(void *repairs, uint64_t index, const uint8_t *source, size_t size)
{
    PyObject *bytes = new_bytes((span){source, size});
    return append_new(repairs, Py_BuildValue("KN", (unsigned long long)index, bytes));
}

static PyObject *decode(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    char *bytes;
    Py_ssize_t size;
    if (!has_arguments(count, 3, 3)) {
        return NULL;
    }
    uint64_t index = PyLong_AsUnsignedLongLong(args[0]);
    Py_ssize_t offset = PyErr_Occurred() ? 0 : PyLong_AsSsize_t(args[2]);
    if (PyErr_Occurred() || PyBytes_AsStringAndSize(args[1], &bytes, &size) < 0) {
        return NULL;
    }
    PyObject *repairs = PyList_New(0);
    if (repairs == NULL) {
        return NULL;
    }
    coding_status status = CODING_MALFORMED;
    if (0 <= offset && offset <= size) {
        status = decoder_decode(decoder_of(self), index,
                                (const uint8_t *)bytes + offset, (size_t)(size - offset),
                                append_repair, repairs);
    }
    return status == CODING_OK ? repairs : fail(repairs, status, "not a slot of this code");
}

static PyObject *kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing))
{
    PyObject *names = PyList_New(0);
    for (const gf_kernel *kernel = gf_kernels(); names != NULL && kernel->name != NULL; kernel++) {
        if (!append_new(names, PyUnicode_FromString(kernel->name))) {
            Py_CLEAR(names);
        }
    }
    return names;
}

static PyObject *use_kernel(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *name;
    if (!PyArg_ParseTuple(args, "s", &name)) {
        return NULL;
    }
    for (const gf_kernel *kernel = gf_kernels(); kernel->name != NULL; kernel++) {
        if (strcmp(kernel->name, name) == 0) {
            gf_add_scaled = kernel->add_scaled;
            return Py_NewRef(Py_None);
        }
    }
    return PyErr_Format(PyExc_ValueError, "this CPU has no kernel named %s", name);
}

static PyObject *add_scaled(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer target, source;
    unsigned char weight;
    if (!PyArg_ParseTuple(args, "w*y*b", &target, &source, &weight)) {
        return NULL;
    }
    bool same_length = target.len == source.len;
    if (same_length) {
        gf_add_scaled(target.buf, source.buf, weight, (size_t)target.len);
    }
    PyBuffer_Release(&target);
    PyBuffer_Release(&source);
    if (!same_length) {
        return fail(NULL, CODING_MALFORMED, "target and source differ in length");
    }
    return Py_NewRef(Py_None);
}

static PyMethodDef encoder_methods[] = {
    {"encode", encode, METH_O, NULL},
    {0},
};

static PyMethodDef decoder_methods[] = {
    {"decode", FAST_METHOD(decode), NULL},
    {0},
};

static PyType_Slot encoder_slots[] = {
    {Py_tp_new, encoder_new},
    {Py_tp_dealloc, encoder_dealloc},
    {Py_tp_methods, encoder_methods},
    {0},
};

static PyType_Slot decoder_slots[] = {
    {Py_tp_new, decoder_new},
    {Py_tp_dealloc, decoder_dealloc},
    {Py_tp_methods, decoder_methods},
    {0},
};

PyType_Spec encoder_spec = TYPE_SPEC(Encoder, encoder_slots);
PyType_Spec decoder_spec = TYPE_SPEC(Decoder, decoder_slots);

PyMethodDef kernel_functions[] = {
    {"kernels", kernels, METH_NOARGS, NULL},
    {"use_kernel", use_kernel, METH_VARARGS, NULL},
    {"add_scaled", add_scaled, METH_VARARGS, NULL},
    {0},
};

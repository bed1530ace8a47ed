/* Cipher: one key for one direction, by the system's library or else by Python's. */
#include "bindings.h"
#include "libcrypto.h"

typedef struct {
    cipher calls;
    PyObject *function; /* the encrypt or decrypt method of a key in `cryptography` */
    PyObject *forgery;  /* the exception that decrypt raises */
} python_key;

typedef struct {
    PyObject_HEAD
    cipher *system;
    python_key fallback;
} CipherObject;

static PyObject *call_function(PyObject *function, const uint8_t *nonce, span text)
{
    PyObject *first = new_bytes((span){nonce, NONCE_SIZE});
    PyObject *second = first != NULL ? new_bytes(text) : NULL;
    PyObject *result = NULL;
    if (second != NULL) {
        result = PyObject_CallFunctionObjArgs(function, first, second, Py_None, NULL);
    }
    Py_XDECREF(first);
    Py_XDECREF(second);
    return result;
}

static bool call_python(python_key *key, const uint8_t *nonce, span text, uint8_t *out,
                        size_t out_size)
{
    PyObject *result = PyErr_Occurred() ? NULL : call_function(key->function, nonce, text);
    bool is_sound = result != NULL && PyBytes_Check(result) && span_of(result).size == out_size;
    if (is_sound) {
        memcpy(out, span_of(result).bytes, out_size);
    } else if (result != NULL) {
        PyErr_SetString(PyExc_TypeError, "the cipher must return bytes of the right size");
    } else if (PyErr_ExceptionMatches(key->forgery)) {
        PyErr_Clear();
    }
    Py_XDECREF(result);
    return is_sound;
}

static bool python_seal(cipher *self, const uint8_t *nonce, uint8_t *text, size_t size)
{
    return call_python((python_key *)self, nonce, (span){text, size}, text, size + TAG_SIZE);
}

static bool python_open(cipher *self, const uint8_t *nonce, const uint8_t *sealed, size_t size,
                        uint8_t *plain)
{
    return call_python((python_key *)self, nonce, (span){sealed, size}, plain, size - TAG_SIZE);
}

cipher *cipher_of(PyObject *object)
{
    CipherObject *self = (CipherObject *)object;
    return self->system != NULL ? self->system : &self->fallback.calls;
}

static PyObject *cipher_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *key, *function, *forgery;
    const char *name;
    int seals;
    if (!PyArg_ParseTuple(args, "sOpOO", &name, &key, &seals, &function, &forgery)) {
        return NULL;
    }
    if (key != Py_None && (!PyBytes_Check(key) || span_of(key).size != KEY_SIZE)) {
        return PyErr_Format(PyExc_ValueError, "a key is %d bytes", KEY_SIZE);
    }
    CipherObject *self = (CipherObject *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->system = key == Py_None ? NULL : libcrypto_new(name, span_of(key).bytes, seals);
        self->fallback =
            (python_key){{python_seal, python_open}, Py_NewRef(function), Py_NewRef(forgery)};
    }
    return (PyObject *)self;
}

static void cipher_dealloc(PyObject *object)
{
    CipherObject *self = (CipherObject *)object;
    if (self->system != NULL) {
        libcrypto_free(self->system);
    }
    Py_DECREF(self->fallback.function);
    Py_DECREF(self->fallback.forgery);
    free_object(object);
}

static PyObject *uses_system(PyObject *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(((CipherObject *)self)->system != NULL);
}

static PyGetSetDef properties[] = {{"uses_system", uses_system, NULL, NULL, NULL}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, cipher_new},
    {Py_tp_dealloc, cipher_dealloc},
    {Py_tp_getset, properties},
    {0},
};

PyType_Spec cipher_spec = TYPE_SPEC(Cipher, slots);

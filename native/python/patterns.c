/* The Python face of condition.c. */
#include "bindings.h"
#include "condition.h"
#include "gf256.h"

/* A check cannot be interrupted, so one that would run for minutes is refused. */
#define MAX_PATTERNS 100000000

static PyObject *positions_tuple(const erasure_pattern *pattern) {
    PyObject *tuple = PyTuple_New((Py_ssize_t)pattern->count);
    if (tuple == NULL) {
        return NULL;
    }
    for (size_t index = 0; index < pattern->count; index++) {
        PyObject *position = PyLong_FromSize_t(pattern->positions[index]);
        if (position == NULL || PyTuple_SetItem(tuple, (Py_ssize_t)index, position) < 0) {
            Py_DECREF(tuple);
            return NULL;
        }
    }
    return tuple;
}

static PyObject *check_row(const Py_buffer *matrix, int T, int B, int N, int row) {
    if (N < 1 || B < N || T < B || T > CONDITION_MAX_T) {
        return PyErr_Format(PyExc_ValueError, "code %d,%d,%d must have 1 <= N <= B <= T <= %d", T,
                            B, N, CONDITION_MAX_T);
    }
    int k = T - N + 1;
    if (matrix->len != k * B) {
        return PyErr_Format(PyExc_ValueError, "the matrix must have %d rows of %d bytes", k, B);
    }
    if (row < 0 || row >= k) {
        return PyErr_Format(PyExc_ValueError, "row %d is not between 0 and %d", row, k - 1);
    }
    block_code code = {.T = (size_t)T, .B = (size_t)B, .N = (size_t)N, .parity = matrix->buf};
    if (condition_pattern_count(&code) > MAX_PATTERNS) {
        return PyErr_Format(PyExc_ValueError, "code %d,%d,%d has over %d patterns a row to check",
                            T, B, N, MAX_PATTERNS);
    }
    erasure_pattern failure;
    condition_result result = condition_check_row(&code, (size_t)row, &failure);
    if (result == CONDITION_NO_MEMORY) {
        return PyErr_NoMemory();
    }
    return result == CONDITION_FAILS ? positions_tuple(&failure) : Py_NewRef(Py_None);
}

static PyObject *failing_pattern(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer matrix;
    int T, B, N, row;
    if (!PyArg_ParseTuple(arguments, "y*iiii:failing_pattern", &matrix, &T, &B, &N, &row)) {
        return NULL;
    }
    PyObject *result = check_row(&matrix, T, B, N, row);
    PyBuffer_Release(&matrix);
    return result;
}

PyMethodDef pattern_functions[] = {
    {"failing_pattern", failing_pattern, METH_VARARGS, NULL},
    {0},
};

#include "drops.h"

static const char *const NAMES[DROP_REASON_COUNT] = {
    [DROP_SEND_BUFFER_FULL] = "send_buffer_full",
    [DROP_TOO_BIG] = "too_big",
    [DROP_UNREACHABLE] = "unreachable",
    [DROP_SEND_ERROR] = "send_error",
    [DROP_TRUNCATED] = "truncated",
    [DROP_STALE] = "stale",
    [DROP_KERNEL] = "kernel",
};

DropReason drop_reason_for(int error) {
    switch (error) {
    case EAGAIN:
    case ENOBUFS:
        return DROP_SEND_BUFFER_FULL;
    case EMSGSIZE:
        return DROP_TOO_BIG;
    case ECONNREFUSED:
    case EHOSTUNREACH:
    case EHOSTDOWN:
    case ENETUNREACH:
    case ENETDOWN:
    case EADDRNOTAVAIL:
    case EACCES:      /* ICMPv6 "administratively prohibited", or a prohibit route. */
    case ENOPROTOOPT: /* ICMP "protocol unreachable". */
        return DROP_UNREACHABLE;
    default:
        return DROP_SEND_ERROR;
    }
}

PyObject *drop_reason_names(void) {
    PyObject *names = PyTuple_New(DROP_REASON_COUNT);
    for (int reason = 0; names != NULL && reason < DROP_REASON_COUNT; reason++) {
        PyObject *name = PyUnicode_FromString(NAMES[reason]);
        if (name == NULL || PyTuple_SetItem(names, reason, name) < 0) {
            Py_CLEAR(names);
        }
    }
    return names;
}

static bool add_to_counter(PyObject *counter, const char *name, size_t count) {
    PyObject *before = PyMapping_GetItemString(counter, name);
    PyObject *added = before ? PyLong_FromSize_t(count) : NULL;
    PyObject *after = added ? PyNumber_Add(before, added) : NULL;
    bool stored = after != NULL && PyMapping_SetItemString(counter, name, after) == 0;
    Py_XDECREF(before);
    Py_XDECREF(added);
    Py_XDECREF(after);
    return stored;
}

bool tally_report(const Tally *tally, PyObject *counter) {
    for (int reason = 0; reason < DROP_REASON_COUNT; reason++) {
        size_t count = tally->count[reason];
        if (count > 0 && !add_to_counter(counter, NAMES[reason], count)) {
            return false;
        }
    }
    return true;
}

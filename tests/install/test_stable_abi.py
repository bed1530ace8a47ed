"""One wheel serves every Python, so the bindings must mean the same under any version's headers.

The stable ABI promises that for functions only. A macro or an inline function is compiled into the
wheel, as the Python that built it defined it.
"""

import re
import subprocess
import sysconfig

from tests.support.c_source import NATIVE

# To add a name, compare what `cc -E` makes of it under the headers of each supported Python.
# Py_RETURN_NONE and its like can never be here: from 3.12 on they take no reference, and 3.11 then
# frees None. Write `return Py_NewRef(Py_None)`.
SAME_IN_EVERY_VERSION = {
    *("Py_CLEAR", "Py_DECREF", "Py_INCREF", "Py_NewRef", "Py_XDECREF", "Py_XNewRef"),
    *("Py_False", "Py_None", "Py_True", "Py_SIZE", "Py_TYPE", "Py_UNUSED"),
    *("PyBytes_Check", "PyList_CheckExact", "PyUnicode_Check"),
    *("PyMODINIT_FUNC", "PyModuleDef_HEAD_INIT", "PyModule_Create", "PyObject_HEAD"),
    *("Py_TPFLAGS_DEFAULT", "Py_sq_length", "Py_tp_dealloc", "Py_tp_free", "Py_tp_getset"),
    *("Py_tp_iter", "Py_tp_methods", "Py_tp_new", "Py_tp_clear", "Py_tp_traverse"),
    *("Py_TPFLAGS_HAVE_GC", "Py_VISIT"),
}


def bindings():
    text = "".join(file.read_text() for file in sorted(NATIVE.glob("python/**/*.[ch]")))
    return re.sub(r"(?s)/\*.*?\*/", "", text)


def compiled_in():
    """The macros and inline functions of this Python's headers."""
    include = sysconfig.get_path("include")
    command = ["cc", "-E", "-dD", "-DPy_LIMITED_API=0x030B0000", f"{include}/Python.h"]
    headers = subprocess.check_output(command, text=True)
    macros = re.findall(r"(?m)^#define (_?Py\w+)", headers)
    return {*macros, *re.findall(r"static inline [^{;]*?\b(_?Py\w+)\(", headers)}


def test_the_bindings_use_only_macros_that_mean_the_same_in_every_version():
    used = set(re.findall(r"\w+", bindings())) & compiled_in()
    assert "Py_DECREF" in used
    assert used - SAME_IN_EVERY_VERSION == set()


def test_no_format_gives_a_length():
    """Before 3.13, "y#" needs functions to which the headers of 3.13 no longer lead."""
    strings = re.findall(r'"(?:[^"\\\n]|\\.)*"', bindings())
    assert strings
    assert [string for string in strings if re.search(r"[szyuUt]#", string)] == []

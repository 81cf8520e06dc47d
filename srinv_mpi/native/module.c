/* Python loads this library with ctypes, which releases the GIL around every call. */

/* Doubles in the widest vector that this processor and its operating system can run. */
int srinv_widest_lanes(void) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 8 : 4;
#endif
    return 2;
}

/* An empty module, for tools that import every file of a package. Without Python's headers the
 * loops still build. */
#if __has_include(<Python.h>)
#include <Python.h>

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_loops"};

PyMODINIT_FUNC PyInit__loops(void) { return PyModuleDef_Init(&definition); }
#endif

/* What the Fortran needs from the Python process: its signals, and SciPy's BLAS and LAPACK. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>
#include <time.h>
#ifndef _WIN32
#include <dlfcn.h>
#endif

#include "host.h"

#ifdef CLOCK_MONOTONIC_COARSE
#define CHEAP_CLOCK CLOCK_MONOTONIC_COARSE
#else
#define CHEAP_CLOCK CLOCK_MONOTONIC
#endif

/* Taking the interpreter lock can mean waiting for it, so it is done this seldom. */
static const double poll_interval = 0.05;

/* Calls a function of the package, with a number if there is a format, and says whether it
   returned True. */
static int ask(const char *module_name, const char *function, const char *format, double number)
{
    PyObject *module = PyErr_Occurred() ? NULL : PyImport_ImportModule(module_name);
    PyObject *answer = module ? PyObject_CallMethod(module, function, format, number) : NULL;
    int yes = answer == Py_True;
    Py_XDECREF(answer);
    Py_XDECREF(module);
    return yes;
}

static _Thread_local int ignores_signals;

void pyricc_ignore_signals(int ignoring) { ignores_signals = ignoring; }

/* Runs pending signal handlers, and asks whether anyone still waits for this thread. An exception
   stays set, and is passed on when the Fortran returns. */
int pyricc_poll_signals(void)
{
    static _Thread_local double next_poll;
    static _Thread_local int raised;
    struct timespec clock;

    if (ignores_signals) return 0;
    clock_gettime(CHEAP_CLOCK, &clock);
    double now = clock.tv_sec + 1e-9 * clock.tv_nsec;
    if (!raised && now < next_poll) return 0;
    next_poll = now + poll_interval;
    if (PyGILState_GetThisThreadState() == NULL) return 0;
    PyGILState_STATE state = PyGILState_Ensure();
    if (PyErr_Occurred() == NULL && PyErr_CheckSignals() == 0) {
        ask("pyricc._fortran.threads", "raise_if_abandoned", NULL, 0);
    }
    raised = PyErr_Occurred() != NULL;
    PyGILState_Release(state);
    return raised;
}

/* The space of base/padded_matrices.f90, for 64 matrices of the largest size. The system sets it
   aside when a thread first asks, apart from that thread's stack. */
intptr_t pyricc_space_of_thread(void)
{
    enum { SMALL_UP_TO = 40, CACHE_LINE = 64 };
    static _Thread_local double space[64 * SMALL_UP_TO * SMALL_UP_TO];
    return ((intptr_t)space + CACHE_LINE - 1) & -CACHE_LINE;
}

/* Small amounts are not worth the interpreter lock. */
int pyricc_has_room(double doubles)
{
    if (doubles < 1e6) return 1;
    PyGILState_STATE state = PyGILState_Ensure();
    int fits = ask("pyricc._fortran.limits", "has_room", "d", doubles);
    PyGILState_Release(state);
    return fits;
}

/* MinGW's mathematical functions run on the x87 unit, whose precision differs between the threads
 * of a Windows process. Sets this thread's control word, and returns the one that it had. */
int pyricc_exchange_x87_mode(int mode)
{
#if defined(_WIN32) && defined(__x86_64__)
    unsigned short had, wanted = (unsigned short)mode;
    __asm__ volatile("fnstcw %0\n\tfldcw %1" : "=m"(had) : "m"(wanted));
    return had;
#else
    return mode;
#endif
}

/* Apple's Accelerate, from macOS 15 on, has a mode for each thread, and no count for the process.
 */
static int (*get_blas_mode)(void), (*set_blas_mode)(int);

/* Sets this thread's mode, where 1 is serial, and returns the one that it had. */
int pyricc_exchange_blas_mode(int mode)
{
    if (!get_blas_mode || !set_blas_mode) return mode;
    int before = get_blas_mode();
    set_blas_mode(mode);
    return before;
}

static void *find_routine(const char *module_name, const char *name)
{
    void *routine = NULL;
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *table = module ? PyObject_GetAttrString(module, "__pyx_capi__") : NULL;
    PyObject *capsule = table ? PyMapping_GetItemString(table, name) : NULL;
    const char *signature = capsule ? PyCapsule_GetName(capsule) : NULL;

    if (signature && strcmp(name, "dgetrf") == 0 && strstr(signature, ", int *") == NULL) {
        PyErr_Format(PyExc_ImportError,
                     "pyricc needs a SciPy whose LAPACK takes 32-bit integers, but %s is %s", name,
                     signature);
    } else if (signature) {
        routine = PyCapsule_GetPointer(capsule, signature);
    }
    Py_XDECREF(capsule);
    Py_XDECREF(table);
    Py_XDECREF(module);
    return routine;
}

int pyricc_add_packing(PyObject *module), pyricc_add_solved(PyObject *module);

/* Adds what f2py does not wrap. */
static int complete(PyObject *module)
{
#ifdef __x86_64__
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    int has_avx2 = 0;
#endif
    if (pyricc_add_packing(module) < 0 || pyricc_add_solved(module) < 0) return -1;
    PyObject *handler = PyCapsule_New((void *)pyricc_xla_handler, NULL, NULL);
    int status = PyModule_AddObjectRef(module, "xla_handler", handler);
    Py_XDECREF(handler);
    return status < 0 ? -1 : PyModule_AddIntConstant(module, "processor_has_avx2", has_avx2);
}

/* Has Python run `complete` after the steps of this definition. */
static PyObject *with_last_step(PyModuleDef *definition)
{
    size_t count = 0;

    for (; definition->m_slots[count].slot; count++) {
        if (definition->m_slots[count].value == (void *)complete) return (PyObject *)definition;
    }
    PyModuleDef_Slot *slots = PyMem_RawCalloc(count + 2, sizeof *slots);
    if (slots == NULL) return PyErr_NoMemory();
    memcpy(slots, definition->m_slots, count * sizeof *slots);
    slots[count] = (PyModuleDef_Slot){Py_mod_exec, (void *)complete};
    definition->m_slots = slots;
    return (PyObject *)definition;
}

/* The build renames the initializer that f2py writes, so that this one runs first. It returns the
   module, or from NumPy 2.6 on the definition from which Python makes that. */
PyObject *pyricc_init_wrappers(void);

PyMODINIT_FUNC MODULE_INIT(void)
{
    for (const struct forwarded *entry = pyricc_forwarded; entry->name; entry++) {
        *entry->target = find_routine(entry->module, entry->name);
        if (*entry->target == NULL) return NULL;
    }
#ifndef _WIN32
    get_blas_mode = (int (*)(void))dlsym(RTLD_DEFAULT, "BLASGetThreading");
    set_blas_mode = (int (*)(int))dlsym(RTLD_DEFAULT, "BLASSetThreading");
#endif
    PyObject *module = pyricc_init_wrappers();
    if (module && PyObject_TypeCheck(module, &PyModuleDef_Type)) {
        return with_last_step((PyModuleDef *)module);
    }
    if (module && complete(module) < 0) Py_CLEAR(module);
    return module;
}

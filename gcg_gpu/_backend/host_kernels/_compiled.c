/* The hot vector work on a CPU, each in one pass. `twins.py` has the same as array expressions. */

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>

#ifdef _MSC_VER
#define restrict __restrict
#endif

enum { RUNNING, CONVERGED, BOUNDARY, FLAT }; /* as CGEnd */
enum { MOST_VECTORS = 8, LONG_VECTOR = 10000 };

typedef struct {
    double rz, length, target, flat;
} Scalars;

#define T double
#define NAME(name) name##64
#include "loops.h"
#undef T
#undef NAME
#define T float
#define NAME(name) name##32
#include "loops.h"

/* Packed vectors of one length, and their element size. */
typedef struct {
    Py_buffer views[MOST_VECTORS];
    void* at[MOST_VECTORS];
    int count;
    Py_ssize_t n, itemsize;
} Vectors;

static void release(Vectors* vectors) {
    while (vectors->count) PyBuffer_Release(&vectors->views[--vectors->count]);
}

/* `kinds` has a letter for each argument: r to read, w to write, or b to write booleans. */
static int acquire(Vectors* vectors, PyObject* const* arguments, const char* kinds) {
    vectors->count = 0;
    for (int k = 0; kinds[k]; k++) {
        Py_buffer* view = &vectors->views[k];
        if (PyObject_GetBuffer(arguments[k], view, PyBUF_ND | (kinds[k] == 'r' ? 0 : PyBUF_WRITABLE))) break;
        vectors->count++, vectors->at[k] = view->buf;
        if (k == 0) vectors->itemsize = view->itemsize, vectors->n = view->len / view->itemsize;
        if ((vectors->itemsize != sizeof(double) && vectors->itemsize != sizeof(float)) ||
            view->len != vectors->n * (kinds[k] == 'b' ? 1 : vectors->itemsize)) {
            PyErr_SetString(PyExc_ValueError, "the vectors differ in length or type");
            break;
        }
        if (!kinds[k + 1]) return 1;
    }
    release(vectors);
    return 0;
}

/* Other threads may run meanwhile, if the work is worth the handover. */
static PyThreadState* pause_python(const Vectors* vectors) { return vectors->n >= LONG_VECTOR ? PyEval_SaveThread() : NULL; }
static void resume_python(PyThreadState* state) {
    if (state) PyEval_RestoreThread(state);
}

static PyObject* subgradient(PyObject* module, PyObject* args) {
    PyObject* a[8];
    Vectors v;
    double norms[3];
    void** p = v.at;
    (void)module;
    if (!PyArg_ParseTuple(args, "OOOOOOOO", a, a + 1, a + 2, a + 3, a + 4, a + 5, a + 6, a + 7)) return NULL;
    if (!acquire(&v, a, "rrrrrrwb")) return NULL;
    PyThreadState* state = pause_python(&v);
    if (v.itemsize == sizeof(double)) subgradient64(v.n, p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], norms);
    else subgradient32(v.n, p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], norms);
    resume_python(state);
    release(&v);
    return Py_BuildValue("ddd", norms[0], norms[1], norms[2]);
}

static PyObject* cg_step(PyObject* module, PyObject* args) {
    PyObject* a[6];
    Vectors v;
    Scalars s;
    int end;
    void** p = v.at;
    (void)module;
    if (!PyArg_ParseTuple(args, "OOOOOOdddd", a, a + 1, a + 2, a + 3, a + 4, a + 5, &s.rz, &s.length, &s.target, &s.flat))
        return NULL;
    p[5] = NULL;
    if (!acquire(&v, a, a[5] == Py_None ? "wwwrr" : "wwwrrr")) return NULL;
    PyThreadState* state = pause_python(&v);
    if (v.itemsize == sizeof(double)) end = cg_step64(v.n, p[0], p[1], p[2], p[3], p[4], p[5], &s);
    else end = cg_step32(v.n, p[0], p[1], p[2], p[3], p[4], p[5], &s);
    resume_python(state);
    release(&v);
    return Py_BuildValue("idd", end, s.rz, s.length);
}

static PyMethodDef functions[] = {
    {"subgradient", subgradient, METH_VARARGS, NULL}, {"cg_step", cg_step, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, functions, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModule_Create(&definition); }

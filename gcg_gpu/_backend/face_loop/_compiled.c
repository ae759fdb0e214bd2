/* The face loop on a CPU, where a team is one thread. BLAS and LAPACK are SciPy's, through its Cython capsules, so
 * building this needs no headers but Python's. */

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../host_kernels/calls.h"

static void (*dtrsv)(char*, char*, char*, int*, double*, int*, double*, int*);
static void (*dtrsm)(char*, char*, char*, char*, int*, int*, double*, double*, int*, double*, int*);
static void (*dsyrk)(char*, char*, int*, int*, double*, double*, int*, double*, double*, int*);
static void (*dpotrf)(char*, int*, double*, int*, int*);
static int ONE = 1;

typedef int64_t Index;
#define HAS_BLAS
#define TEAM 1
#define LANE 0
#define SYNC
#define team_sum(value) (value)
#define team_least(value) (value)
#ifdef __GNUC__
#define PRAGMA(text) _Pragma(#text)
#define SUMMING(total) PRAGMA(omp simd reduction(+ : total))
#else
#define SUMMING(total)
#endif

#include "factor.h"
#include "loop.h"
#include "each.h"

static int is_packed(Array array, char kind) {
    return array.kind == kind && (array.lines <= 1 || array.stride == array.length * 8);
}

/* As `twin.face_loop`. */
KERNEL(face_loop) {
    Borrowed borrowed;
    Array a[4], *gram = a, *factor = a + 1, *face = a + 2, *vectors = a + 3;
    double numbers[7], *scratch;
    Loop s = {0};
    int end, rounds;
    if (!parse(&borrowed, given, count, "rwwnwnnnnnn", a, numbers)) return misfit(&borrowed);
    s.k = (int)vectors->length, s.capacity = (int)face->size, s.gram_stride = (int)gram->length;
    s.size = (int)numbers[0], s.shift = numbers[1];
    if (!is_packed(*gram, 'd') || !is_packed(*factor, 'd') || !is_packed(*face, 'q') || !is_packed(*vectors, 'd') ||
        vectors->lines != 6 || gram->lines < s.k || gram->length < s.k || factor->size != face->size * face->size ||
        s.size > s.capacity || s.size > s.k)
        return misfit(&borrowed);
    if (!(scratch = malloc(SCRATCH_ROWS * sizeof(double) * (s.k + 1)))) return give_back(&borrowed), PyErr_NoMemory();
    take_scratch(&s, scratch);
    s.gram = gram->data, s.factor = factor->data, s.face = face->data, s.x = vectors->data, s.g = s.x + s.k;
    take_terms(&s, s.g + s.k);
    memcpy(s.start, s.x, sizeof(double) * s.k);
    UNLOCKED(gram->size, end = minimise(&s, (Goal){numbers[2], numbers[3], numbers[6], (int)numbers[4], (int)numbers[5]}, &rounds));
    free(scratch), give_back(&borrowed);
    return Py_BuildValue("iii", end, s.size, rounds);
}

/* As `twin.each_problem`. */
KERNEL(each_problem) {
    Borrowed borrowed;
    Array a[6], *grams = a, *terms = a + 1, *xs = a + 2, *vectors = a + 3, *floors = a + 4, *ends = a + 5;
    double numbers[7], *scratch;
    Loop s = {0};
    Problems problems;
    Index k, next;
    if (!parse(&borrowed, given, count, "rrwwRwnnnnnnn", a, numbers)) return misfit(&borrowed);
    s.k = s.gram_stride = (int)(k = xs->length), s.capacity = (int)numbers[1], s.shift = numbers[2];
    for (int place = 0; place < 4; place++)
        if (!is_packed(a[place], 'd') || a[place].lines != (place < 2 && grams->lines == 1 ? 1 : xs->lines)) return misfit(&borrowed);
    if (grams->length != k * k || terms->length != 4 * k || vectors->length != k || !fits(*floors, 'd', xs->lines) ||
        !fits(*ends, 'i', xs->lines) || numbers[0] < 0 || s.capacity < 1)
        return misfit(&borrowed);
    if (!(scratch = malloc(sizeof(double) * TEAM_DOUBLES(k, s.capacity)))) return give_back(&borrowed), PyErr_NoMemory();
    take_team_scratch(&s, scratch);
    problems = (Problems){grams->data, terms->data, floors->data, xs->data, vectors->data, ends->data, grams->lines == 1, numbers[5] != 0};
    UNLOCKED(LONG_WORK, next = each(&s, problems, (Goal){0, numbers[3], numbers[6], (int)numbers[4], 0}, (Index)numbers[0], xs->lines, numbers[6]));
    free(scratch), give_back(&borrowed);
    return PyLong_FromLongLong(next);
}

/* A routine from SciPy's table, if it takes the 32-bit integers that are passed here. */
static int load(const char* module_name, const char* name, void* target) {
    PyObject* module = PyImport_ImportModule(module_name);
    PyObject* table = module ? PyObject_GetAttrString(module, "__pyx_capi__") : NULL;
    PyObject* capsule = table ? PyMapping_GetItemString(table, name) : NULL;
    const char* signature = capsule ? PyCapsule_GetName(capsule) : NULL;
    void* routine = signature && strstr(signature, "int *") ? PyCapsule_GetPointer(capsule, signature) : NULL;
    Py_XDECREF(capsule);
    Py_XDECREF(table);
    Py_XDECREF(module);
    if (!routine) PyErr_Format(PyExc_ImportError, "%s has no usable %s", module_name, name);
    memcpy(target, &routine, sizeof routine);
    return routine != NULL;
}

static PyMethodDef functions[] = {LISTED(face_loop), LISTED(each_problem), {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, functions, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit__compiled(void) {
    const char *blas = "scipy.linalg.cython_blas", *lapack = "scipy.linalg.cython_lapack";
    if (!load(blas, "dtrsv", &dtrsv) || !load(blas, "dtrsm", &dtrsm) || !load(blas, "dsyrk", &dsyrk) ||
        !load(lapack, "dpotrf", &dpotrf))
        return NULL;
    return PyModule_Create(&definition);
}

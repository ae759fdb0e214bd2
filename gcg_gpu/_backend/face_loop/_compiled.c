/* The face loop, compiled. `twin.py` is its twin and describes the algorithm; the two
 * have the same functions in the same order. BLAS and LAPACK are SciPy's, through its Cython capsules,
 * so building this needs no headers but Python's. */

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

static void (*daxpy)(int*, double*, double*, int*, double*, int*);
static void (*drot)(int*, double*, int*, double*, int*, double*, double*);
static void (*dtrsv)(char*, char*, char*, int*, double*, int*, double*, int*);
static void (*dtrsm)(char*, char*, char*, char*, int*, int*, double*, double*, int*, double*, int*);
static void (*dsyrk)(char*, char*, int*, int*, double*, double*, int*, double*, double*, int*);
static void (*dpotrf)(char*, int*, double*, int*, int*);

enum { SOLVED, UNFINISHED, INDEFINITE };
static int ONE = 1;

typedef struct {
    double score;
    int index;
} Violator;

typedef struct {
    int k, gram_stride, capacity, size;
    double *gram, *factor, shift, work;
    int64_t* face;
    double *x, *g, *tau, *lower, *upper, *scale; /* by coordinate */
    double *start, *before, *slope;              /* by coordinate, scratch */
    double *w, *d;                               /* by place in the face, scratch */
    char* member;
    Violator* violators;
    int is_cut;
} Loop;

#define FACTOR(s, i, j) ((s)->factor + (size_t)(j) * (s)->capacity + (i))

static int is_held(const Loop* s, int i) {
    return s->x[i] <= s->lower[i] || s->x[i] >= s->upper[i] || (s->x[i] == 0 && s->tau[i] > 0);
}

/* Extend the factor by the `count` coordinates that follow the face. Nonzero if that is not definite. */
static int append(Loop* s, int count) {
    int old = s->size, info = 0;
    double one = 1, minus_one = -1;
    if (count == 0) return 0;
    for (int j = 0; j < old + count; j++) {
        const double* row = s->gram + (size_t)s->face[j] * s->gram_stride;
        for (int i = j > old ? j : old; i < old + count; i++) *FACTOR(s, i, j) = row[s->face[i]];
    }
    for (int p = old; p < old + count; p++) {
        int64_t i = s->face[p];
        *FACTOR(s, p, p) += s->shift * s->scale[i] * s->scale[i];
        s->member[i] = 1;
    }
    if (old) {
        dtrsm("R", "L", "T", "N", &count, &old, &one, s->factor, &s->capacity, FACTOR(s, old, 0), &s->capacity);
        dsyrk("L", "N", &count, &old, &minus_one, FACTOR(s, old, 0), &s->capacity, &one, FACTOR(s, old, old),
              &s->capacity);
    }
    dpotrf("L", &count, FACTOR(s, old, old), &s->capacity, &info);
    s->size += count;
    s->work += (double)count * s->size * s->size / 20;
    return info;
}

/* Take place p out of the face. Rotations fold its column into those after it, and carry w along. */
static void drop(Loop* s, int p) {
    int n = s->size;
    double *spill = s->d, carried = s->w[p];
    s->member[s->face[p]] = 0;
    memcpy(spill + p + 1, FACTOR(s, p + 1, p), sizeof(double) * (n - p - 1));
    if (p + 1 < n)
        for (int j = 0; j < p; j++) memmove(FACTOR(s, p, j), FACTOR(s, p + 1, j), sizeof(double) * (n - p - 1));
    for (int j = p + 1; j < n; j++) {
        int length = n - j;
        double *column = FACTOR(s, j - 1, j - 1), a = *FACTOR(s, j, j), b = spill[j];
        double radius = sqrt(a * a + b * b), cosine = a / radius, sine = b / radius;
        memcpy(column, FACTOR(s, j, j), sizeof(double) * length);
        drot(&length, column, &ONE, spill + j, &ONE, &cosine, &sine);
        s->w[j - 1] = cosine * s->w[j] + sine * carried;
        carried = cosine * carried - sine * s->w[j];
        s->face[j - 1] = s->face[j];
    }
    s->size--;
    s->work += (double)n * (n - p);
}

/* The Newton direction's entries from place `first` on. They need only the factor's last corner. */
static void direction(Loop* s, int first) {
    int count = s->size - first;
    for (int p = first; p < s->size; p++) s->d[p] = -s->w[p];
    if (count) dtrsv("L", "T", "N", &count, FACTOR(s, first, first), &s->capacity, s->d + first, &ONE);
    s->work += (double)count * count / 2;
}

/* The end of coordinate i's interval that lies in the direction d. */
static double end_ahead(const Loop* s, int64_t i, double d) {
    if (d > 0) return s->slope[i] < 0 && s->upper[i] > 0 ? 0 : s->upper[i];
    return s->slope[i] > 0 && s->lower[i] < 0 ? 0 : s->lower[i];
}

static void drop_marked(Loop* s, int first) {
    for (int p = s->size - 1; p >= first; p--)
        if (s->member[s->face[p]] == 2) drop(s, p);
}

/* Returns whether any of the coordinates just released, from place `first` on, was kept.
   Past `most_work` it stops short of the minimiser. */
static int minimise_on_face(Loop* s, int first, double most_work) {
    int blocked, kept;
    for (int p = 0; p < s->size; p++) s->w[p] = s->g[s->face[p]] + s->slope[s->face[p]];
    if (s->size) dtrsv("L", "N", "N", &s->size, s->factor, &s->capacity, s->w, &ONE);
    do {
        blocked = 0;
        direction(s, first);
        for (int p = first; p < s->size; p++) {
            int64_t i = s->face[p];
            if (end_ahead(s, i, s->d[p]) == s->x[i]) s->member[i] = 2, blocked = 1;
        }
        drop_marked(s, first);
    } while (blocked);
    kept = s->size > first;
    memcpy(s->before, s->x, sizeof(double) * s->k);
    do {
        double step = 1;
        blocked = 0;
        direction(s, 0);
        for (int p = 0; p < s->size; p++) {
            int64_t i = s->face[p];
            double room = s->d[p] == 0 ? INFINITY : (end_ahead(s, i, s->d[p]) - s->x[i]) / s->d[p];
            if (room < step) step = room;
        }
        for (int p = 0; p < s->size; p++) {
            int64_t i = s->face[p];
            double d = s->d[p], end = end_ahead(s, i, d), moved = s->x[i] + step * d;
            if (d != 0 && ((end - s->x[i]) / d <= step || (d > 0 ? moved >= end : moved <= end)))
                moved = end, s->member[i] = 2, blocked = 1;
            s->x[i] = moved;
            s->w[p] *= 1 - step;
        }
        drop_marked(s, 0);
        s->is_cut = blocked && s->work > most_work;
    } while (blocked && !s->is_cut);
    for (int i = 0; i < s->k; i++) {
        double moved = s->x[i] - s->before[i];
        if (moved != 0) daxpy(&s->k, &moved, s->gram + (size_t)i * s->gram_stride, &ONE, s->g, &ONE);
    }
    s->work += (double)s->k * (s->size + 20);
    return kept;
}

static int by_score(const void* a, const void* b) {
    const Violator *u = a, *v = b;
    return u->score > v->score ? -1 : u->score < v->score ? 1 : u->index - v->index;
}

/* Put the worst violators after the face, and return how many. */
static int choose_releases(Loop* s, double floor, double slack, int most) {
    int count = 0;
    for (int i = 0; i < s->k; i++) {
        double x = s->x[i], tau = s->tau[i];
        double left = x > 0 ? tau : -tau, right = x < 0 ? -tau : tau, down, up, pressure;
        if (s->member[i]) continue;
        down = x > s->lower[i] ? s->g[i] + left : 0;
        up = x < s->upper[i] ? -(s->g[i] + right) : 0;
        pressure = down > up ? down : up;
        if (!(pressure > floor * s->scale[i] + slack * tau)) continue;
        s->slope[i] = down > up ? left : right;
        s->violators[count++] = (Violator){pressure / s->scale[i], i};
    }
    qsort(s->violators, count, sizeof(Violator), by_score);
    if (count > most) count = most;
    for (int j = 0; j < count; j++) s->face[s->size + j] = s->violators[j].index;
    return count;
}

static int match_face_to_x(Loop* s) {
    int stale = 0, count = 0;
    for (int p = 0; p < s->size; p++) stale += is_held(s, (int)s->face[p]);
    if (stale > 10 + s->size / 20) s->size = 0;
    for (int p = 0; p < s->size; p++) s->member[s->face[p]] = 1 + is_held(s, (int)s->face[p]);
    drop_marked(s, 0);
    for (int i = 0; i < s->k; i++) {
        s->slope[i] = s->x[i] > 0 ? s->tau[i] : s->x[i] < 0 ? -s->tau[i] : 0;
        if (!s->member[i] && !is_held(s, i) && s->size + count < s->capacity) s->face[s->size + count++] = i;
    }
    return append(s, count);
}

/* The drops on one face may take this many budgets, since going on with them in a new call is dear. */
#define BUDGETS_A_FACE 10

static int run(Loop* s, double floor, double slack, int rank, int max_rounds, double budget, int* rounds) {
    int idle = 0;
    double most_work = BUDGETS_A_FACE * budget;
    memcpy(s->start, s->x, sizeof(double) * s->k);
    if (match_face_to_x(s)) return INDEFINITE;
    minimise_on_face(s, s->size, most_work);
    if (s->is_cut) return UNFINISHED;
    for (*rounds = 0; *rounds < max_rounds && (*rounds == 0 || s->work < budget); ++*rounds) {
        int first = s->size, most = first / 2 > 10 ? first / 2 : 10, count, settled = 1;
        double travel = 0, noise;
        for (int i = 0; i < s->k; i++) travel += pow(s->scale[i] * (s->x[i] - s->start[i]), 2);
        noise = floor + 4 * DBL_EPSILON * sqrt(travel);
        if (most > rank + 10 - first) most = rank + 10 - first > 1 ? rank + 10 - first : 1;
        if (most > s->capacity - first) most = s->capacity - first;
        count = choose_releases(s, noise, slack, most);
        for (int p = 0; p < first; p++) {
            int64_t i = s->face[p];
            if (fabs(s->g[i] + s->slope[i]) > noise * s->scale[i] + slack * s->tau[i]) settled = 0;
        }
        if (count == 0 && settled) return SOLVED;
        if (append(s, count)) return INDEFINITE;
        idle = minimise_on_face(s, first, most_work) || s->is_cut ? 0 : idle + 1;
        if (idle == 2) return SOLVED;
    }
    return UNFINISHED;
}

static PyObject* face_loop(PyObject* module, PyObject* args) {
    Py_buffer gram, factor, face, vectors;
    Loop s = {0};
    double floor, slack, budget, *scratch;
    int rank, max_rounds, rounds = 0, status;
    size_t k, capacity;
    PyObject* result = NULL;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*w*w*iw*dddiid", &gram, &factor, &face, &s.size, &vectors, &s.shift, &floor,
                          &slack, &rank, &max_rounds, &budget))
        return NULL;
    s.k = (int)(k = vectors.len / sizeof(double) / 6);
    s.capacity = (int)(capacity = face.len / sizeof(int64_t));
    s.gram_stride = (int)lround(sqrt((double)(gram.len / sizeof(double))));
    scratch = calloc(3 * k + 2 * capacity + 1, sizeof(double));
    s.member = calloc(k + 1, 1);
    s.violators = calloc(k + 1, sizeof(Violator));
    if (s.gram_stride < s.k || (size_t)factor.len != capacity * capacity * sizeof(double) || s.size > s.capacity) {
        PyErr_SetString(PyExc_ValueError, "the arrays of the face loop do not fit together");
    } else if (!scratch || !s.member || !s.violators) {
        PyErr_NoMemory();
    } else {
        s.gram = gram.buf, s.factor = factor.buf, s.face = face.buf;
        s.x = vectors.buf, s.g = s.x + k, s.tau = s.g + k;
        s.lower = s.tau + k, s.upper = s.lower + k, s.scale = s.upper + k;
        s.start = scratch, s.before = s.start + k, s.slope = s.before + k;
        s.w = s.slope + k, s.d = s.w + capacity;
        Py_BEGIN_ALLOW_THREADS
        status = run(&s, floor, slack, rank, max_rounds, budget, &rounds);
        Py_END_ALLOW_THREADS
        result = Py_BuildValue("iii", status, s.size, rounds);
    }
    free(scratch), free(s.member), free(s.violators);
    PyBuffer_Release(&gram), PyBuffer_Release(&factor), PyBuffer_Release(&face), PyBuffer_Release(&vectors);
    return result;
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

static PyMethodDef functions[] = {{"face_loop", face_loop, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, functions, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit__compiled(void) {
    const char *blas = "scipy.linalg.cython_blas", *lapack = "scipy.linalg.cython_lapack";
    if (!load(blas, "daxpy", &daxpy) || !load(blas, "drot", &drot) || !load(blas, "dtrsv", &dtrsv) ||
        !load(blas, "dtrsm", &dtrsm) || !load(blas, "dsyrk", &dsyrk) || !load(lapack, "dpotrf", &dpotrf))
        return NULL;
    return PyModule_Create(&definition);
}

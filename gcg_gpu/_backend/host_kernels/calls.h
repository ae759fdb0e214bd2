/* What all kernels share: their arguments, the interpreter's lock, and loops that the compiler can vectorise. */

#ifdef _MSC_VER
#define restrict __restrict
#endif

/* A function that is compiled for AVX2 as well. The loader picks the form that the CPU can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && (__GNUC__ >= 6 || __clang_major__ >= 14)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

#ifdef __GNUC__
#define INLINED static inline __attribute__((always_inline))
#else
#define INLINED static inline
#endif

/* Independent partial results, which let the compiler use vector instructions without reordering any one of them. */
#define LANES 16
#define FOR_EACH(i, lane, n, body)                                                         \
    {                                                                                      \
        Py_ssize_t base = 0;                                                               \
        for (; base + LANES <= (n); base += LANES)                                         \
            KEEP_LOOP for (int lane = 0; lane < LANES; lane++) { Py_ssize_t i = base + lane; body } \
        for (int lane = 0; base + lane < (n); lane++) { Py_ssize_t i = base + lane; body } \
    }
#if defined(__GNUC__) && !defined(__clang__)
#define KEEP_LOOP _Pragma("GCC unroll 4") /* it is vectorised first, and only then unrolled */
#define NO_OVERLAP _Pragma("GCC ivdep")
#else
#define KEEP_LOOP
#define NO_OVERLAP
#endif
#define FOUR(s, k) (((double)s[k] + s[k + 4]) + ((double)s[k + 8] + s[k + 12]))
#define TOTAL(s) ((FOUR(s, 0) + FOUR(s, 2)) + (FOUR(s, 1) + FOUR(s, 3)))
/* A NaN spreads as it does in NumPy. */
#define LESSER(x, y) (((x) < (y)) | ((x) != (x)) ? (x) : (y))
#define GREATER(x, y) (((x) > (y)) | ((x) != (x)) ? (x) : (y))

/* A name for one instance of a template. */
#define JOINED(name, suffix) name##_##suffix
#define EXPANDED(name, suffix) JOINED(name, suffix)
#define NAME(name) EXPANDED(name, SUFFIX)

enum { MOST_ARGUMENTS = 32, LONG_WORK = 10000 };

/* A vector, or a matrix as `lines` packed lines of `length` entries that lie `stride` bytes apart. */
typedef struct {
    void* data; /* NULL for None */
    Py_ssize_t size, lines, length, stride;
    char kind; /* as in the module `struct`; all signed integers of 4 bytes are 'i', and of 8 bytes 'q' */
} Array;

typedef struct {
    Py_buffer views[MOST_ARGUMENTS];
    int count;
} Borrowed;

static void give_back(Borrowed* borrowed) {
    while (borrowed->count) PyBuffer_Release(&borrowed->views[--borrowed->count]);
}

/* 0 for a type that is not native or not aligned. Arrays from files and from other processes spell their order out. */
static char kind_of(const Py_buffer* view) {
    const char* format = view->format + (view->format[0] == (PY_LITTLE_ENDIAN ? '<' : '>'));
    char kind = format[1] || (uintptr_t)view->buf % view->itemsize ? 0 : format[0];
    if (kind == 'i' || kind == 'l' || kind == 'q') return view->itemsize == 8 ? 'q' : 'i';
    return kind;
}

static Py_buffer* borrow(Borrowed* borrowed, PyObject* object, int is_written) {
    Py_buffer* view = &borrowed->views[borrowed->count];
    if (PyObject_GetBuffer(object, view, is_written ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) return NULL;
    borrowed->count++;
    return view;
}

static int describe(const Py_buffer* view, Array* array) {
    int last = view->ndim - 1;
    if (last < 0 || last > 1 || (view->shape[last] > 1 && view->strides[last] != view->itemsize)) return 0;
    *array = (Array){view->buf, view->len / view->itemsize, last ? view->shape[0] : 1, view->shape[last], view->strides[0], kind_of(view)};
    return 1;
}

static PyObject* misfit(Borrowed* borrowed) {
    give_back(borrowed);
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "the arguments of a kernel do not fit together");
    return NULL;
}

/* `roles` has a letter for each argument: r or w for an array to read or write, R or W for one that may be None,
   and n for a number, which goes to `numbers`. */
static int parse(Borrowed* borrowed, PyObject* const* given, Py_ssize_t count, const char* roles, Array* arrays, double* numbers) {
    borrowed->count = 0;
    if ((size_t)count != strlen(roles)) return 0;
    for (; *roles; roles++, given++) {
        Py_buffer* view;
        if (*roles == 'n') {
            if ((*numbers++ = PyFloat_AsDouble(*given)) == -1 && PyErr_Occurred()) return 0;
        } else if (*given == Py_None && (*roles == 'R' || *roles == 'W')) {
            *arrays++ = (Array){0};
        } else if (!(view = borrow(borrowed, *given, *roles == 'w' || *roles == 'W')) || !describe(view, arrays++)) {
            return 0;
        }
    }
    return 1;
}

/* An array that is absent fits anywhere. */
static int fits(Array array, char kind, Py_ssize_t size) {
    return !array.data || (array.kind == kind && array.size == size && array.lines == 1);
}

/* Whether an index that may be absent names only lines that exist. */
static inline int is_index_of(Array index, Py_ssize_t lines) {
    const int64_t* at = index.data;
    if (!fits(index, 'q', index.size)) return 0;
    for (Py_ssize_t p = 0; p < index.size; p++)
        if (at[p] < 0 || at[p] >= lines) return 0;
    return 1;
}

/* Other threads may run meanwhile, if the work is worth the handover. */
#define UNLOCKED(work, ...)                                                      \
    {                                                                            \
        PyThreadState* state = (work) >= LONG_WORK ? PyEval_SaveThread() : NULL; \
        __VA_ARGS__;                                                             \
        if (state) PyEval_RestoreThread(state);                                  \
    }
#define KERNEL(name) static PyObject* name(PyObject* module, PyObject* const* given, Py_ssize_t count)
#define LISTED(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}

/* Runs the programs that `expressions.py` makes from array expressions. It goes through the vectors a piece at a time,
 * so that all temporaries stay in the first cache. Every value is a double, and a truth value is 0 or 1. */

/* In the order of `_OPERATIONS`. */
enum {
    LOOP, NUMBER, CONSTANT, LOAD, STORE, SUM, DOT, LEAST, MOST, ADD, SUBTRACT, MULTIPLY, DIVIDE, AND, OR, LESS, LESS_EQUAL,
    EQUAL, NOT_EQUAL, NEGATIVE, NOT, ABSOLUTE, SIGN, SQRT, IS_FINITE, MINIMUM, MAXIMUM, WHERE, EXP, EXPM1, LOG1P
};
/* A register has a cache line to spare, so that no two share their low address bits. */
enum { PIECE = 384, REGISTER = PIECE + 8, MOST_REGISTERS = 64, CACHE_LINE = 64 };

/* LOOP stands before each loop, with the argument that gives its length in `a`. Then come `b` instructions on
   numbers, which are run once, and `c` that are run on each piece. */
typedef struct {
    int32_t operation, target, a, b, c;
} Instruction;

typedef struct {
    Array arguments[MOST_ARGUMENTS], results[MOST_ARGUMENTS];
    double numbers[MOST_ARGUMENTS], reductions[MOST_ARGUMENTS];
    const double *constants, *values[MOST_REGISTERS];
    double* registers;
    /* By rows, the program is run on each row of its matrices, and any of its arrays moves on by its `stride`. */
    int by_rows, argument_count, result_count;
    Py_ssize_t rows;
} Machine;

#define EACH(value)                                            \
    for (Py_ssize_t i = 0; i < n; i++) out[i] = (value);       \
    break
#define CONVERTED(type) EACH(((const type*)array->data + start)[i])
#define STORED(type, value) for (Py_ssize_t i = 0; i < n; i++) ((type*)array->data + start)[i] = (type)(value)
#define EXTREME(choose)                                                                  \
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = *reduction;                   \
    FOR_EACH(i, lane, n, double x = a[i]; double y = lanes[lane]; lanes[lane] = choose(x, y);) \
    for (int lane = 0; lane < LANES; lane++) *reduction = choose(lanes[lane], *reduction)

INLINED void compute(int operation, Py_ssize_t n, double* restrict out, const double* a, const double* b, const double* c) {
    switch (operation) {
        case ADD: EACH(a[i] + b[i]);
        case SUBTRACT: EACH(a[i] - b[i]);
        case MULTIPLY: EACH(a[i] * b[i]);
        case DIVIDE: EACH(a[i] / b[i]);
        case AND: EACH((a[i] != 0) & (b[i] != 0) ? 1.0 : 0.0);
        case OR: EACH((a[i] != 0) | (b[i] != 0) ? 1.0 : 0.0);
        case LESS: EACH(a[i] < b[i] ? 1.0 : 0.0);
        case LESS_EQUAL: EACH(a[i] <= b[i] ? 1.0 : 0.0);
        case EQUAL: EACH(a[i] == b[i] ? 1.0 : 0.0);
        case NOT_EQUAL: EACH(a[i] != b[i] ? 1.0 : 0.0);
        case NEGATIVE: EACH(-a[i]);
        case NOT: EACH(a[i] == 0 ? 1.0 : 0.0);
        case ABSOLUTE: EACH(fabs(a[i]));
        case SIGN: EACH(a[i] > 0 ? 1.0 : a[i] < 0 ? -1.0 : a[i]);
        case SQRT: EACH(sqrt(a[i]));
        case EXP: exp_each(n, out, a); break;
        case EXPM1: EACH(expm1(a[i]));
        case LOG1P: log1p_each(n, out, a); break;
        case IS_FINITE: EACH(fabs(a[i]) < INFINITY ? 1.0 : 0.0);
        case MINIMUM: EACH(LESSER(a[i], b[i]));
        case MAXIMUM: EACH(GREATER(a[i], b[i]));
        case WHERE:
            for (Py_ssize_t i = 0; i < n; i++) {
                double chosen = b[i], other = c[i];
                out[i] = a[i] != 0 ? chosen : other;
            }
    }
}

VECTORISED static void run_piece(Machine* m, const Instruction* code, int length, Py_ssize_t start, Py_ssize_t n) {
    for (const Instruction* next = code; next < code + length; next++) {
        double* restrict out = m->registers + REGISTER * next->target;
        double *reduction = m->reductions + next->target, lanes[LANES], number;
        const double *a = m->values[next->a], *b = m->values[next->b];
        const Array* array;
        switch (next->operation) {
            case NUMBER:
            case CONSTANT:
                number = (next->operation == NUMBER ? m->numbers : m->constants)[next->a];
                EACH(number);
            case LOAD:
                array = m->arguments + next->a;
                if (array->kind == 'f') { CONVERTED(float); }
                if (array->kind == '?') { CONVERTED(unsigned char); }
                m->values[next->target] = (const double*)array->data + start;
                continue;
            case STORE:
                array = m->results + next->target;
                if (array->kind == 'd') memcpy((double*)array->data + start, a, n * sizeof(double));
                else if (array->kind == 'f') STORED(float, a[i]);
                else STORED(unsigned char, (int32_t)a[i]);
                continue;
            case SUM:
                memset(lanes, 0, sizeof lanes);
                FOR_EACH(i, lane, n, lanes[lane] += a[i];)
                *reduction += TOTAL(lanes);
                continue;
            case DOT:
                memset(lanes, 0, sizeof lanes);
                FOR_EACH(i, lane, n, lanes[lane] += a[i] * b[i];)
                *reduction += TOTAL(lanes);
                continue;
            case LEAST: EXTREME(LESSER); continue;
            case MOST: EXTREME(GREATER); continue;
            default: compute(next->operation, n, out, a, b, m->values[next->c]);
        }
        m->values[next->target] = out;
    }
}

static void run_program(Machine* m, const Instruction* code, const Instruction* end) {
    for (const Instruction* loop = code; loop < end; loop += 1 + loop->b + loop->c) {
        Py_ssize_t n = m->arguments[loop->a].size;
        run_piece(m, loop + 1, loop->b, 0, n < PIECE ? n : PIECE);
        for (Py_ssize_t start = 0; start < n; start += PIECE)
            run_piece(m, loop + 1 + loop->b, loop->c, start, n - start < PIECE ? n - start : PIECE);
    }
}

/* A number or a reduction with an entry for each row has an array of the size 0. */
static void run_rows(Machine* m, const Instruction* code, const Instruction* end) {
    double starts[MOST_ARGUMENTS];
    memcpy(starts, m->reductions, sizeof starts);
    for (Py_ssize_t row = 0; row < m->rows; row++) {
        for (int place = 0; place < m->argument_count; place++) {
            Array* array = m->arguments + place;
            if (row && array->data) array->data = (char*)array->data + array->stride;
            if (array->data && !array->size) m->numbers[place] = *(const double*)array->data;
        }
        memcpy(m->reductions, starts, m->result_count * sizeof(double));
        run_program(m, code, end);
        for (int place = 0; place < m->result_count; place++) {
            Array* array = m->results + place;
            if (!array->size) *(double*)array->data = m->reductions[place];
            array->data = (char*)array->data + array->stride;
        }
    }
}

static int is_same_shape(const Machine* m, const Py_buffer* a, const Py_buffer* b) {
    if (m->by_rows) return a->shape[a->ndim - 1] == b->shape[b->ndim - 1];
    return a->ndim == b->ndim && !memcmp(a->shape, b->shape, a->ndim * sizeof(Py_ssize_t));
}

/* Cut an argument down to its first row. Returns 0 if it has another count of rows than those before. */
static int take_first_row(Machine* m, const Py_buffer* view, Array* array) {
    array->size = view->shape[view->ndim - 1];
    if (view->ndim == 1) return 1;
    if (view->ndim > 2 || (m->rows && m->rows != view->shape[0])) return 0;
    m->rows = view->shape[0], array->stride = array->size * view->itemsize;
    return 1;
}

/* Two letters for each argument: its kind and, for an array, the first argument of the same shape.
   Returns 0 if there is one that no program takes. */
static int read_arguments(Machine* m, Borrowed* borrowed, PyObject* arguments, char* signature) {
    const Py_buffer* views[MOST_ARGUMENTS] = {0};
    for (int place = 0; place < m->argument_count; place++, signature += 2) {
        PyObject* argument = PyTuple_GetItem(arguments, place);
        const Py_buffer* view = NULL;
        Array* array = m->arguments + place;
        int loop = 0;
        *array = (Array){0};
        signature[0] = argument == Py_None ? 'N' : argument == Py_True ? 'T' : argument == Py_False ? 'F' : 'n';
        signature[1] = 0;
        if (signature[0] != 'n') continue;
        if (!PyFloat_Check(argument) && !PyLong_Check(argument) && !(view = borrow(borrowed, argument, 0))) return 0;
        if (!view || view->ndim == 0) {
            if ((m->numbers[place] = PyFloat_AsDouble(argument)) == -1 && PyErr_Occurred()) return 0;
            continue;
        }
        signature[0] = kind_of(view);
        if (!signature[0] || !strchr("df?", signature[0]) || view->len == 0 || !PyBuffer_IsContiguous(view, 'C')) return 0;
        *array = (Array){.data = view->buf, .size = view->len / view->itemsize, .kind = signature[0]};
        if (m->by_rows && !take_first_row(m, view, array)) return 0;
        if (m->by_rows && array->size == 1) { /* as in NumPy, it stands for a number */
            if (signature[0] != 'd') return 0;
            signature[0] = 'n', array->size = 0, m->numbers[place] = *(const double*)array->data;
            continue;
        }
        views[place] = view;
        while (!views[loop] || !is_same_shape(m, views[loop], view)) loop++;
        signature[1] = (char)loop;
    }
    return 1;
}

/* `wanted` has, for each result, a reduction's start, or a pair: the argument whose shape it has, and its dtype. */
static PyObject* new_results(Machine* m, Borrowed* borrowed, PyObject* wanted, PyObject* arguments, PyObject* empty) {
    PyObject* results = PyTuple_New(PyTuple_Size(wanted));
    for (int place = 0; results && place < PyTuple_Size(wanted); place++) {
        PyObject *item = PyTuple_GetItem(wanted, place), *shape, *array = NULL;
        const Py_buffer* view;
        int is_reduction = PyFloat_Check(item);
        Py_ssize_t like = is_reduction ? 0 : PyLong_AsLong(PyTuple_GetItem(item, 0)), size = is_reduction ? 0 : m->arguments[like].size;
        if (is_reduction) m->reductions[place] = PyFloat_AsDouble(item);
        if (is_reduction && !m->by_rows) continue;
        if (m->by_rows) shape = Py_BuildValue("nn", m->rows, is_reduction ? 1 : size);
        else shape = PyObject_GetAttrString(PyTuple_GetItem(arguments, like), "shape");
        if (shape) array = PyObject_CallFunctionObjArgs(empty, shape, is_reduction ? NULL : PyTuple_GetItem(item, 1), NULL);
        Py_XDECREF(shape);
        if (!array || PyTuple_SetItem(results, place, array) || !(view = borrow(borrowed, array, 1))) Py_CLEAR(results);
        else m->results[place] = (Array){.data = view->buf, .size = size, .stride = view->strides[0], .kind = kind_of(view)};
    }
    return results;
}

static PyObject* run(Machine* m, Borrowed* borrowed, PyObject* program, PyObject* arguments, PyObject* empty) {
    PyObject *code = PyTuple_GetItem(program, 0), *wanted = PyTuple_GetItem(program, 2), *results, *only;
    const Instruction* first = (const Instruction*)PyBytes_AsString(code);
    const Instruction* end = first + PyBytes_Size(code) / sizeof(Instruction);
    char* space = malloc(PyLong_AsLong(PyTuple_GetItem(program, 3)) * REGISTER * sizeof(double) + CACHE_LINE);
    if (!space) return PyErr_NoMemory();
    m->registers = (double*)(space + CACHE_LINE - (uintptr_t)space % CACHE_LINE);
    m->constants = (const double*)PyBytes_AsString(PyTuple_GetItem(program, 1));
    results = new_results(m, borrowed, wanted, arguments, empty);
    m->result_count = (int)PyTuple_Size(wanted);
    if (results && m->by_rows) UNLOCKED(m->rows * m->arguments[first->a].size, run_rows(m, first, end));
    if (results && !m->by_rows) UNLOCKED(m->arguments[first->a].size, run_program(m, first, end));
    free(space);
    for (int place = 0; results && !m->by_rows && place < m->result_count; place++)
        if (PyFloat_Check(PyTuple_GetItem(wanted, place))) {
            PyObject* number = PyFloat_FromDouble(m->reductions[place]);
            if (!number || PyTuple_SetItem(results, place, number)) Py_CLEAR(results);
        }
    if (!results || PyTuple_GetItem(program, 4) == Py_True) return results;
    only = Py_NewRef(PyTuple_GetItem(results, 0));
    Py_DECREF(results);
    return only;
}

/* apply(programs, empty, function, arguments, by_rows) looks its program up as programs[function, signature].
   It returns None where there is none for such arguments. */
KERNEL(apply) {
    Machine m;
    Borrowed arguments, results;
    char signature[2 * MOST_ARGUMENTS];
    PyObject *key = NULL, *program = NULL, *found = NULL;
    arguments.count = results.count = 0;
    if (count != 5 || !PyTuple_Check(given[3]) || PyTuple_Size(given[3]) > MOST_ARGUMENTS) return misfit(&arguments);
    memset(m.values, 0, sizeof m.values);
    m.by_rows = given[4] == Py_True, m.argument_count = (int)PyTuple_Size(given[3]), m.rows = 0;
    if (read_arguments(&m, &arguments, given[3], signature)) {
        m.by_rows &= m.rows > 0;
        key = Py_BuildValue("Oy#", given[2], signature, 2 * PyTuple_Size(given[3]));
    }
    if (key) program = PyObject_GetItem(given[0], key);
    if (program && program != Py_None) found = run(&m, &results, program, given[3], given[1]);
    give_back(&arguments), give_back(&results);
    Py_XDECREF(key);
    Py_XDECREF(program);
    return found || PyErr_Occurred() ? found : Py_NewRef(Py_None);
}

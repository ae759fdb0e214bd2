/* One epoch of coordinate descent. `../epochs.py` has its twin, and says what the arguments are. */

#if defined(__SSE2__) || defined(_M_X64)
#include <xmmintrin.h>
/* Far entries of a kernel matrix are subnormal in float32, which some CPUs take a hundred times as long for. */
#define FLUSHING(...)                     \
    {                                     \
        unsigned mode = _mm_getcsr();     \
        _mm_setcsr(mode | 0x8040);        \
        __VA_ARGS__;                      \
        _mm_setcsr(mode);                 \
    }
#else
#define FLUSHING(...) __VA_ARGS__
#endif

typedef struct {
    double x, constant, tau, lower, upper, curvature, ridge, gain, push, offset, limit;
} Coordinate;

typedef struct {
    Coordinate* coordinates;
    const int64_t* order;
    Py_ssize_t count;
    double centre, worst, decrease;
} Epoch;

/* Returns the multiple of its line that the state gains. */
INLINED double minimise_along(Epoch* epoch, Coordinate* c, double read) {
    double gradient = c->constant + c->ridge * c->x + c->gain * read - c->offset * epoch->centre;
    double aim = c->x - gradient / c->curvature, threshold = c->tau / c->curvature, step, violation;
    aim = aim > threshold ? aim - threshold : aim < -threshold ? aim + threshold : 0;
    aim = aim < c->lower ? c->lower : aim > c->upper ? c->upper : aim;
    if ((step = aim - c->x) == 0) return 0;
    violation = fabs(step) * c->curvature / c->limit;
    epoch->worst = GREATER(violation, epoch->worst);
    c->x = aim, epoch->centre += c->offset * step, epoch->decrease += step * step * c->curvature;
    return c->push * step;
}

VECTORISED static void dense_epoch(Epoch* epoch, const Array* lines, int is_hessian, float* restrict state) {
    Py_ssize_t n = lines->length;
    for (Py_ssize_t p = 0; p < epoch->count; p++) {
        int64_t j = epoch->order[p];
        const float* line = (const float*)((const char*)lines->data + j * lines->stride);
        float sums[LANES] = {0}, multiple;
        if (!is_hessian) FOR_EACH(i, lane, n, sums[lane] += line[i] * state[i];)
        multiple = (float)minimise_along(epoch, epoch->coordinates + j, is_hessian ? state[j] : TOTAL(sums));
        if (multiple != 0)
            for (Py_ssize_t i = 0; i < n; i++) state[i] += multiple * line[i];
    }
}

static void sparse_epoch(Epoch* epoch, const Compressed* lines, double* state) {
    for (Py_ssize_t p = 0; p < epoch->count; p++) {
        int64_t j = epoch->order[p];
        Py_ssize_t start = lines->pointers[j], end = lines->pointers[j + 1];
        double multiple = minimise_along(epoch, epoch->coordinates + j, line_dot_dd(lines->indices, lines->entries, start, end, state));
        if (multiple != 0) line_add_dd(lines->indices, lines->entries, start, end, multiple, state);
    }
}

/* epoch(pointers, indices, entries, coordinates, order, state, centre, is_hessian) -> (centre, worst, decrease)
   Dense lines have no pointers or indices. */
KERNEL(epoch) {
    Borrowed borrowed;
    Array a[6];
    double numbers[2];
    Epoch e;
    Compressed sparse;
    if (!parse(&borrowed, given, count, "RRrwrwnn", a, numbers) || a[3].kind != 'd' || a[3].length * sizeof(double) != sizeof(Coordinate) ||
        (a[3].lines > 1 && a[3].stride != sizeof(Coordinate)) || !is_index_of(a[4], a[3].lines))
        return misfit(&borrowed);
    if (a->data ? !is_compressed(a) || a[2].kind != 'd' || a->size != a[3].lines + 1 || a[5].kind != 'd'
                : a[2].kind != 'f' || a[2].lines != a[3].lines || !fits(a[5], 'f', a[2].length) || (numbers[1] && a[2].length != a[2].lines))
        return misfit(&borrowed);
    e = (Epoch){a[3].data, a[4].data, a[4].size, numbers[0], 0, 0};
    sparse = (Compressed){a[0].data, a[1].data, a[2].data, a[5].size};
    UNLOCKED(a[2].size, if (a->data) sparse_epoch(&e, &sparse, a[5].data); else FLUSHING(dense_epoch(&e, a + 2, numbers[1] != 0, a[5].data)));
    give_back(&borrowed);
    return Py_BuildValue("ddd", e.centre, e.worst, e.decrease);
}

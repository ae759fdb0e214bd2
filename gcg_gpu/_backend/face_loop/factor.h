/* The face's Cholesky factor L, in column order. This file, `loop.h` and `each.h` are C for a CPU, and CUDA for a GPU.
 *
 * A team of threads works on one problem: one thread on a CPU, a warp on a GPU. Each has its own copy of a `Loop`, and
 * all take the same branches. A function ends with its writes visible to the team and its reads done. The includer defines:
 *
 *   TEAM, LANE                  the team's size, and this thread's place in it
 *   SYNC                        waits for the team
 *   team_sum, team_least        the same result for every thread
 *   SUMMING(total)              lets the next loop add to `total` in any order
 *   INLINED, VECTORISED, Index  as in ../host_kernels/calls.h, and a 64-bit integer
 *   HAS_BLAS                    if the routines that large faces use can be called */

#define SHARED_OUT(i, from, to) for (int i = (from) + LANE; i < (to); i += TEAM)
#define FACTOR(s, i, j) ((s)->factor + (Index)(j) * (s)->capacity + (i))

/* Up to this order, plain loops end before a call of BLAS has begun. */
enum { SMALL_FACE = 48 };

typedef struct {
    int k, gram_stride, capacity, size, is_cut;
    double shift, work;
    const double *gram, *tau, *lower, *upper, *scale;
    double *x, *g, *factor;
    Index* face;
    double *start, *slope, *score; /* scratch, by coordinate */
    double *w, *d, *moves;         /* scratch, by place in the face */
    int *ranked, *movers, *is_leaving;
} Loop;

/* `take_scratch` divides up this many doubles for each coordinate. */
enum { SCRATCH_ROWS = 8 };

INLINED void take_scratch(Loop* s, double* scratch) {
    s->start = scratch, s->slope = s->start + s->k, s->score = s->slope + s->k;
    s->w = s->score + s->k, s->d = s->w + s->k, s->moves = s->d + s->k;
    s->ranked = (int*)(s->moves + s->k), s->movers = s->ranked + s->k, s->is_leaving = s->movers + s->k;
}

/* tau, lower, upper and scale, one after the other. */
INLINED void take_terms(Loop* s, const double* terms) {
    s->tau = terms, s->lower = s->tau + s->k, s->upper = s->lower + s->k, s->scale = s->upper + s->k;
}

/* Solve L u = v, in place. */
INLINED void solve_forward(Loop* s, double* restrict v) {
    int n = s->size;
    s->work += (double)n * n / 2;
#ifdef HAS_BLAS
    if (n > SMALL_FACE) {
        dtrsv("L", "N", "N", &n, s->factor, &s->capacity, v, &ONE);
        return;
    }
#endif
    int j = 0;
    for (; j + 1 < n; j += 2) {
        const double *left = FACTOR(s, 0, j), *right = FACTOR(s, 0, j + 1);
        double a = v[j] * (1 / left[j]), b = (v[j + 1] - left[j + 1] * a) * (1 / right[j + 1]);
        SYNC;
        if (LANE == 0) v[j] = a, v[j + 1] = b;
        SHARED_OUT(i, j + 2, n) v[i] -= left[i] * a + right[i] * b;
        SYNC;
    }
    if (LANE == 0 && j < n) v[j] /= *FACTOR(s, j, j);
    SYNC;
}

/* The same with the transpose of L, from place `first` on, which needs only the factor's last corner. */
INLINED void solve_backward(Loop* s, int first, double* restrict v) {
    int count = s->size - first;
    s->work += (double)count * count / 2;
#ifdef HAS_BLAS
    if (count > SMALL_FACE) {
        dtrsv("L", "T", "N", &count, FACTOR(s, first, first), &s->capacity, v + first, &ONE);
        return;
    }
#endif
    int j = s->size - 1;
    for (; j > first; j -= 2) {
        const double *low = FACTOR(s, j, 0), *high = FACTOR(s, j - 1, 0);
        Index step = s->capacity;
        double a = v[j] * (1 / low[j * step]), b = (v[j - 1] - low[(j - 1) * step] * a) * (1 / high[(j - 1) * step]);
        SYNC;
        if (LANE == 0) v[j] = a, v[j - 1] = b;
        SHARED_OUT(i, first, j - 1) v[i] -= low[i * step] * a + high[i * step] * b;
        SYNC;
    }
    if (LANE == 0 && j == first) v[j] /= *FACTOR(s, j, j);
    SYNC;
}

/* Extend the factor by the coordinate that follows the face. Nonzero if that is not definite. */
INLINED int append_one(Loop* s) {
    int n = s->size;
    Index new_one = s->face[n];
    const double* row = s->gram + new_one * s->gram_stride;
    double squares = 0, pivot;
    SHARED_OUT(p, 0, n) s->d[p] = row[s->face[p]];
    SYNC;
    solve_forward(s, s->d);
    SHARED_OUT(p, 0, n) *FACTOR(s, n, p) = s->d[p], squares += s->d[p] * s->d[p];
    pivot = row[new_one] + s->shift * s->scale[new_one] * s->scale[new_one] - team_sum(squares);
    if (LANE == 0) *FACTOR(s, n, n) = sqrt(pivot);
    SYNC;
    s->size++;
    return !(pivot > 0);
}

#ifdef HAS_BLAS
static int append_block(Loop* s, int count) {
    int old = s->size, info = 0;
    double one = 1, minus_one = -1;
    for (int j = 0; j < old + count; j++) {
        const double* row = s->gram + s->face[j] * s->gram_stride;
        for (int i = j > old ? j : old; i < old + count; i++) *FACTOR(s, i, j) = row[s->face[i]];
    }
    for (int p = old; p < old + count; p++) *FACTOR(s, p, p) += s->shift * s->scale[s->face[p]] * s->scale[s->face[p]];
    if (old) {
        dtrsm("R", "L", "T", "N", &count, &old, &one, s->factor, &s->capacity, FACTOR(s, old, 0), &s->capacity);
        dsyrk("L", "N", &count, &old, &minus_one, FACTOR(s, old, 0), &s->capacity, &one, FACTOR(s, old, old), &s->capacity);
    }
    dpotrf("L", &count, FACTOR(s, old, old), &s->capacity, &info);
    s->size += count;
    s->work += (double)count * s->size * s->size / 20;
    return info;
}
#endif

/* Extend the factor by the `count` coordinates that follow the face. Nonzero if that is not definite. */
INLINED int append(Loop* s, int count) {
#ifdef HAS_BLAS
    if (count > 2 && s->size + count > SMALL_FACE) return append_block(s, count);
#endif
    for (; count; count--)
        if (append_one(s)) return 1;
    return 0;
}

/* Take place p out of the face. Rotations fold its column into those after it, and carry w along. */
INLINED void drop(Loop* s, int p) {
    int n = s->size;
    double *restrict spill = s->d, carried = s->w[p];
    SHARED_OUT(i, p + 1, n) spill[i] = *FACTOR(s, i, p);
    SHARED_OUT(j, 0, p) {
        double* column = FACTOR(s, 0, j);
        for (int i = p + 1; i < n; i++) column[i - 1] = column[i];
    }
    SYNC;
    for (int j = p + 1; j < n; j++) {
        const double* restrict from = FACTOR(s, 0, j);
        double* restrict to = FACTOR(s, 0, j - 1);
        double a = from[j], b = spill[j], w = s->w[j];
        double radius = sqrt(a * a + b * b), cosine = a / radius, sine = b / radius;
        SHARED_OUT(i, j + 1, n) {
            double kept = from[i], spilt = spill[i];
            to[i - 1] = cosine * kept + sine * spilt, spill[i] = cosine * spilt - sine * kept;
        }
        if (LANE == 0) to[j - 1] = radius, s->w[j - 1] = cosine * w + sine * carried, s->face[j - 1] = s->face[j];
        carried = cosine * carried - sine * w;
        SYNC;
    }
    s->size--;
    s->work += (double)n * (n - p);
}

/* Those from place `first` on that are marked in `is_leaving`. */
INLINED void drop_marked(Loop* s, int first) {
    SYNC;
    for (int p = s->size - 1; p >= first; p--)
        if (s->is_leaving[p]) drop(s, p);
    SYNC;
}

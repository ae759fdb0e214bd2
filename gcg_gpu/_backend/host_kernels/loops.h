/* The subgradient and the CG step for one element type T, each name ending in NAME(). `_compiled.c` includes this
 * twice. The arithmetic is that of the CUDA kernels, and sums are in double. */

/* Independent partial sums, which let the compiler use vector instructions without reordering any one of them. */
#define LANES 8
#define FOR_EACH(i, lane, n, body)                                                        \
    {                                                                                     \
        Py_ssize_t base = 0;                                                              \
        for (; base + LANES <= (n); base += LANES)                                        \
            for (int lane = 0; lane < LANES; lane++) { Py_ssize_t i = base + lane; body } \
        for (int lane = 0; base + lane < (n); lane++) { Py_ssize_t i = base + lane; body } \
    }
#define TOTAL(sums) (((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7])))

static void NAME(subgradient)(Py_ssize_t n, const T* x, const T* g, const T* tau, const T* lower, const T* upper,
                              const T* scale, T* restrict v, char* restrict held, double* norms) {
    double largest = 0, on_held = 0, on_free = 0;
    for (Py_ssize_t i = 0; i < n; i++) {
        T left = g[i] + (x[i] > 0 ? tau[i] : -tau[i]), right = g[i] + (x[i] < 0 ? -tau[i] : tau[i]);
        int at_lower = x[i] <= lower[i], at_upper = x[i] >= upper[i];
        int falls = !(left <= 0) & !at_lower, rises = !(right >= 0) & !at_upper; /* a NaN gets through */
        T value = falls ? left : rises ? right : left - left;
        int at_breakpoint = at_lower | at_upper | ((x[i] == 0) & (tau[i] > 0));
        double square = (double)value * value, scaled = fabs((double)(value / scale[i]));
        v[i] = value;
        held[i] = (char)at_breakpoint;
        largest = scaled > largest || scaled != scaled ? scaled : largest;
        on_held += at_breakpoint ? square : 0;
        on_free += at_breakpoint ? 0 : square;
    }
    norms[0] = largest, norms[1] = on_held, norms[2] = on_free;
}

static double NAME(dot)(Py_ssize_t n, const T* a, const T* b) {
    double sums[LANES] = {0};
    FOR_EACH(i, lane, n, sums[lane] += (double)a[i] * b[i];)
    return TOTAL(sums);
}

/* x += step·d and r += step·product. Returns rᵀ(weight·r). */
static double NAME(move)(Py_ssize_t n, double length, const T* d, const T* product, const T* weight, T* restrict x,
                         T* restrict r) {
    double sums[LANES] = {0};
    T step = (T)length;
    FOR_EACH(i, lane, n, x[i] += step * d[i]; r[i] += step * product[i]; sums[lane] += (double)r[i] * (weight[i] * r[i]);)
    return TOTAL(sums);
}

static int NAME(is_within)(Py_ssize_t n, const T* r, const T* limit) {
    for (Py_ssize_t i = 0; i < n; i++)
        if (!(fabs(r[i]) <= limit[i])) return 0;
    return 1;
}

static void NAME(turn)(Py_ssize_t n, double beta, const T* r, const T* weight, T* restrict d) {
    T factor = (T)beta;
    for (Py_ssize_t i = 0; i < n; i++) d[i] = factor * d[i] - weight[i] * r[i];
}

/* One step of CG with no box. `limit` may be NULL. Returns why CG has ended, if it has. */
static int NAME(cg_step)(Py_ssize_t n, T* x, T* r, T* d, const T* weight, const T* product, const T* limit, Scalars* s) {
    double curvature = NAME(dot)(n, d, product), rz, beta;
    if (!(curvature > s->flat * s->length)) return FLAT;
    rz = NAME(move)(n, s->rz / curvature, d, product, weight, x, r);
    if (!(rz > s->target) || (limit && NAME(is_within)(n, r, limit))) return CONVERGED;
    beta = rz / s->rz;
    s->rz = rz, s->length = rz + beta * beta * s->length;
    NAME(turn)(n, beta, r, weight, d);
    return RUNNING;
}

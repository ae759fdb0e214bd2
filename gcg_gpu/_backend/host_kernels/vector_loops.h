/* The subgradient, the momentum step and the CG step for vectors of type T. The arithmetic is that of the CUDA
 * kernels, and sums are in double. */

/* `sums` gets the penalty's value, and then the parts of `Norms`. */
VECTORISED static void NAME(subgradient)(Py_ssize_t n, const T* x, const T* g, const T* tau, const T* lower, const T* upper,
                                         const T* scale, T* restrict v, char* restrict held, double* sums) {
    double values[LANES] = {0}, largest[LANES] = {0}, on_held[LANES] = {0}, on_free[LANES] = {0};
#define IS_HELD(i) ((x[i] <= lower[i]) | (x[i] >= upper[i]) | ((x[i] == 0) & (tau[i] > 0)))
    FOR_EACH(i, lane, n,
        T left = g[i] + (x[i] > 0 ? tau[i] : -tau[i]);
        T right = g[i] + (x[i] < 0 ? -tau[i] : tau[i]);
        T value = (!(left <= 0)) & (!(x[i] <= lower[i])) ? left : (!(right >= 0)) & (!(x[i] >= upper[i])) ? right : left - left;
        double square = (double)value * value; /* a NaN gets through */
        double scaled = fabs((double)(value / scale[i]));
        double most = largest[lane];
        v[i] = value;
        values[lane] += (double)tau[i] * fabs((double)x[i]);
        largest[lane] = GREATER(scaled, most);
        on_held[lane] += IS_HELD(i) ? square : 0;
        on_free[lane] += IS_HELD(i) ? 0 : square;)
    for (Py_ssize_t i = 0; i < n; i++) held[i] = (char)IS_HELD(i);
#undef IS_HELD
    sums[0] = TOTAL(values), sums[1] = 0, sums[2] = TOTAL(on_held), sums[3] = TOTAL(on_free);
    for (int lane = 0; lane < LANES; lane++) sums[1] = GREATER(largest[lane], sums[1]);
}

INLINED void NAME(momentum_loop)(const Array* a, T momentum, T length, int is_kinked, int is_bounded, T* restrict next,
                                 T* restrict step, double* sums) {
    const T *x = a[0].data, *last_x = a[1].data, *g = a[2].data, *last_g = a[3].data, *weight = a[4].data;
    const T *tau = a[5].data, *lower = a[6].data, *upper = a[7].data;
    double squares[LANES] = {0}, against[LANES] = {0};
    FOR_EACH(i, lane, a->size,
        T start = x[i] + momentum * (x[i] - last_x[i]);
        T z = start - length * weight[i] * (g[i] + momentum * (g[i] - last_g[i]));
        T scaled;
        if (is_kinked) {
            T threshold = length * weight[i] * tau[i];
            T kept = z < -threshold ? -threshold : z;
            z -= kept > threshold ? threshold : kept;
        }
        if (is_bounded) {
            T low = lower[i];
            T high = upper[i];
            z = z < low ? low : z;
            z = z > high ? high : z;
        }
        next[i] = z;
        step[i] = z - start;
        scaled = (z - start) / weight[i];
        squares[lane] += (double)scaled * (z - start);
        against[lane] += (double)scaled * (x[i] - z);)
    sums[0] = TOTAL(squares), sums[1] = TOTAL(against);
}

VECTORISED static void NAME(momentum_step)(const Array* a, double momentum, double length, double* sums) {
    if (!a[6].data) NAME(momentum_loop)(a, (T)momentum, (T)length, 1, 0, a[8].data, a[9].data, sums);
    else if (!a[5].data) NAME(momentum_loop)(a, (T)momentum, (T)length, 0, 1, a[8].data, a[9].data, sums);
    else NAME(momentum_loop)(a, (T)momentum, (T)length, 1, 1, a[8].data, a[9].data, sums);
}

static int NAME(is_within)(Py_ssize_t n, const T* r, const T* limit) {
    for (Py_ssize_t i = 0; i < n; i++)
        if (!(fabs(r[i]) <= limit[i])) return 0;
    return 1;
}

/* One step with no box. `limit` may be NULL. Returns why CG has ended, if it has. */
VECTORISED static int NAME(cg_step)(Py_ssize_t n, T* restrict x, T* restrict r, T* restrict d, const T* weight,
                                    const T* product, const T* limit, Scalars* s) {
    double curvatures[LANES] = {0}, squares[LANES] = {0}, curvature, rz, beta;
    T step, turn;
    FOR_EACH(i, lane, n, curvatures[lane] += (double)d[i] * product[i];)
    curvature = TOTAL(curvatures);
    if (!(curvature > s->flat * s->length)) return FLAT;

    step = (T)(s->rz / curvature);
    FOR_EACH(i, lane, n, r[i] += step * product[i]; squares[lane] += (double)r[i] * (weight[i] * r[i]);)
    rz = TOTAL(squares);
    if (!(rz > s->target) || (limit && NAME(is_within)(n, r, limit))) {
        for (Py_ssize_t i = 0; i < n; i++) x[i] += step * d[i];
        return CONVERGED;
    }

    beta = rz / s->rz, turn = (T)beta;
    s->rz = rz, s->length = rz + beta * beta * s->length;
    for (Py_ssize_t i = 0; i < n; i++) {
        x[i] += step * d[i];
        d[i] = turn * d[i] - weight[i] * r[i];
    }
    return RUNNING;
}

#undef T
#undef SUFFIX

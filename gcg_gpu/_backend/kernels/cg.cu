// One step of masked, diagonally preconditioned CG in five launches. Its scalars and its end flag stay
// in `state`. Once the flag is set, further steps change nothing, so the host may queue several and
// read the flag late. Only the one-block kernels write to `state`.

enum Slot { END, STEPS, FLATNESS, RZ, LENGTH, TARGET, STEP, BETA, HIT };
enum End { RUNNING, CONVERGED, BOUNDARY, FLAT };

KERNEL cg_start(Index n, const T* r, const T* weight, T* d, double* partial) {
    double rz = 0;
    FOR_EACH(i, n) {
        d[i] = -(weight[i] * r[i]);
        rz -= (double)r[i] * d[i];
    }
    store_partial(SUM, rz, partial, 0);
}

KERNEL cg_start_finish(Index blocks, const double* partial, double shrink, double flat, double* state) {
    double rz = over_partials(SUM, partial, 0, blocks);
    if (threadIdx.x != 0) return;
    state[END] = rz > 0 ? RUNNING : CONVERGED;
    state[STEPS] = state[HIT] = 0;
    state[RZ] = state[LENGTH] = rz;
    state[TARGET] = shrink * rz;
    state[FLATNESS] = flat;
}

KERNEL cg_measure(Index n, const T* x, const T* d, const T* product, Index bounded, const T* lower,
                  const T* upper, double* partial) {
    double curvature = 0, step = ENDLESS;
    FOR_EACH(i, n) {
        curvature += (double)d[i] * product[i];
        if (bounded) step = combine(LEAST, step, room(x[i], d[i], lower[i], upper[i]));
    }
    store_partial(SUM, curvature, partial, 0);
    store_partial(LEAST, step, partial, 1);
}

KERNEL cg_measure_finish(Index blocks, const double* partial, double* state) {
    double curvature = over_partials(SUM, partial, 0, blocks);
    double to_boundary = over_partials(LEAST, partial, 1, blocks);
    if (threadIdx.x != 0 || state[END] != RUNNING) return;
    if (!(curvature > state[FLATNESS] * state[LENGTH])) {
        state[END] = FLAT;
        return;
    }
    double step = state[RZ] / curvature;
    state[HIT] = to_boundary < step;
    state[STEP] = to_boundary < step ? to_boundary : step;
    state[STEPS] += 1;
}

KERNEL cg_update(Index n, T* x, T* r, const T* d, const T* product, const T* weight, Index bounded,
                 const T* lower, const T* upper, Index limited, const T* limit, const double* state,
                 double* partial) {
    if (state[END] != RUNNING) return;  // the same for every thread, so no barrier is left waiting
    T step = (T)state[STEP];
    double rz = 0, outside = limited ? 0 : 1;
    FOR_EACH(i, n) {
        x[i] = bounded ? advance(x[i], d[i], step, lower[i], upper[i]) : x[i] + step * d[i];
        r[i] += step * product[i];
        rz += (double)r[i] * (weight[i] * r[i]);
        if (limited && weight[i] > 0 && !(magnitude(r[i]) <= limit[i])) outside = 1;
    }
    store_partial(SUM, rz, partial, 0);
    store_partial(MOST, outside, partial, 1);
}

KERNEL cg_update_finish(Index blocks, const double* partial, double* state) {
    double rz = over_partials(SUM, partial, 0, blocks);
    double outside = over_partials(MOST, partial, 1, blocks);
    if (threadIdx.x != 0 || state[END] != RUNNING) return;
    if (state[HIT] != 0) {
        state[END] = BOUNDARY;
    } else if (outside == 0 || !(rz > state[TARGET])) {
        state[END] = CONVERGED;
    } else {
        double beta = rz / state[RZ];
        state[BETA] = beta;
        state[RZ] = rz;
        state[LENGTH] = rz + beta * beta * state[LENGTH];
    }
}

KERNEL cg_direction(Index n, T* d, const T* r, const T* weight, const double* state) {
    if (state[END] != RUNNING) return;
    T beta = (T)state[BETA];
    FOR_EACH(i, n) d[i] = beta * d[i] - weight[i] * r[i];
}

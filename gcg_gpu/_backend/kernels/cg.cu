// One step of masked, diagonally preconditioned CG, for vectors of type T. It has three phases, each of which
// needs a sum over the one before. So they are three launches, or one for a vector that a single block can take.
// The scalars and the end flag stay on the device. Once the flag is set, further steps change nothing, so the
// host may queue several and read the flag late. No phase writes to a state or a row of sums that it reads.

enum End { RUNNING, CONVERGED, BOUNDARY, FLAT };
enum Copy { BETWEEN_STEPS, WITHIN_STEP };
enum Row { FIRST_RZ, CURVATURE, TO_BOUNDARY, RZ, OUTSIDE };

struct State {
    double end, steps, rz, length, target, hit;
};

#define PARAMETERS                                                                                              \
    Index n, T *x, T *r, T *d, const T *product, const T *weight, Index bounded, const T *lower, const T *upper, \
        Index limited, const T *limit, double shrink, double flat, State *states, double *partial
#define ARGUMENTS n, x, r, d, product, weight, bounded, lower, upper, limited, limit, shrink, flat, states, partial

// Every block finishes the sum for itself, in the same order, so all get the same number.
__device__ inline double over_partials(Reduction how, const double* partial, Row row) {
    if (gridDim.x == 1) return partial[row];
    double value = how == LEAST ? ENDLESS : 0;
    for (unsigned i = threadIdx.x; i < gridDim.x; i += BLOCK) value = combine(how, value, partial[row * gridDim.x + i]);
    __shared__ double result;
    value = over_block(how, value);
    if (threadIdx.x == 0) result = value;
    __syncthreads();
    return result;
}

__device__ inline void store_state(State* states, Copy copy, State state) {
    if (blockIdx.x == 0 && threadIdx.x == 0) states[copy] = state;
}

// The step along d at which x reaches the end of its interval.
__device__ inline T room(T x, T d, T lower, T upper) {
    return d == 0 ? (T)ENDLESS : ((d > 0 ? upper : lower) - x) / d;
}

// x + step d within the interval, and exactly at its end once that is reached.
__device__ inline T advance(T x, T d, T step, T lower, T upper) {
    if (room(x, d, lower, upper) <= step) return d > 0 ? upper : lower;
    T moved = x + step * d;
    return moved < lower ? lower : moved > upper ? upper : moved;
}

__device__ inline void measure(PARAMETERS) {
    double curvature = 0, step = ENDLESS;
    FOR_EACH(i, n) {
        curvature += (double)d[i] * product[i];
        if (bounded) step = combine(LEAST, step, room(x[i], d[i], lower[i], upper[i]));
    }
    store_partial(SUM, curvature, partial, CURVATURE);
    if (bounded) store_partial(LEAST, step, partial, TO_BOUNDARY);
}

// Here and in `turn`, every thread takes the same branches, so no barrier is left waiting.
__device__ inline void update(PARAMETERS) {
    State state = states[BETWEEN_STEPS];
    if (state.end == RUNNING && state.steps == 0) {
        state.rz = state.length = over_partials(SUM, partial, FIRST_RZ);
        state.target = shrink * state.rz;
        if (!(state.rz > 0)) state.end = CONVERGED;
    }
    double curvature = over_partials(SUM, partial, CURVATURE);
    if (state.end == RUNNING && !(curvature > flat * state.length)) state.end = FLAT;
    if (state.end == RUNNING) {
        double to_boundary = bounded ? over_partials(LEAST, partial, TO_BOUNDARY) : ENDLESS;
        state.hit = to_boundary < state.rz / curvature;
        state.steps += 1;
        T step = (T)(state.hit != 0 ? to_boundary : state.rz / curvature);
        double rz = 0, outside = 0;
        FOR_EACH(i, n) {
            x[i] = bounded ? advance(x[i], d[i], step, lower[i], upper[i]) : x[i] + step * d[i];
            r[i] += step * product[i];
            rz += (double)r[i] * (weight[i] * r[i]);
            if (limited && weight[i] > 0 && !(r[i] <= limit[i] && -r[i] <= limit[i])) outside = 1;
        }
        store_partial(SUM, rz, partial, RZ);
        if (limited) store_partial(MOST, outside, partial, OUTSIDE);
    }
    store_state(states, WITHIN_STEP, state);
}

__device__ inline void turn(PARAMETERS) {
    State state = states[WITHIN_STEP];
    if (state.end == RUNNING) {
        double rz = over_partials(SUM, partial, RZ);
        bool within = limited && over_partials(MOST, partial, OUTSIDE) == 0;
        if (state.hit != 0) {
            state.end = BOUNDARY;
        } else if (within || !(rz > state.target)) {
            state.end = CONVERGED;
        } else {
            double beta = rz / state.rz;
            state.rz = rz;
            state.length = rz + beta * beta * state.length;
            FOR_EACH(i, n) d[i] = (T)beta * d[i] - weight[i] * r[i];
        }
    }
    store_state(states, BETWEEN_STEPS, state);
}

KERNEL cg_start(Index n, const T* first_x, const T* first_r, const T* weight, T* x, T* r, T* d, State* states,
                double* partial) {
    double rz = 0;
    FOR_EACH(i, n) {
        x[i] = first_x[i];
        r[i] = first_r[i];
        d[i] = -(weight[i] * r[i]);
        rz -= (double)r[i] * d[i];
    }
    store_partial(SUM, rz, partial, FIRST_RZ);
    State state = {RUNNING, 0, 0, 0, 0, 0};
    store_state(states, BETWEEN_STEPS, state);
}

KERNEL cg_measure(PARAMETERS) { measure(ARGUMENTS); }

KERNEL cg_update(PARAMETERS) { update(ARGUMENTS); }

KERNEL cg_turn(PARAMETERS) { turn(ARGUMENTS); }

KERNEL cg_whole_step(PARAMETERS) {
    measure(ARGUMENTS);
    __syncthreads();
    update(ARGUMENTS);
    __syncthreads();
    turn(ARGUMENTS);
}

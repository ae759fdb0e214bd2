// The step to the boundary of a face, and the projected trial point.

KERNEL boundary(Index n, const T* x, const T* d, const T* lower, const T* upper, double* partial) {
    double step = ENDLESS;
    FOR_EACH(i, n) step = combine(LEAST, step, room(x[i], d[i], lower[i], upper[i]));
    store_partial(LEAST, step, partial, 0);
}

KERNEL boundary_finish(Index blocks, const double* partial, double* step) {
    double value = over_partials(LEAST, partial, 0, blocks);
    if (threadIdx.x == 0) step[0] = value;
}

KERNEL trial_point(Index n, const T* x, const T* d, double step, const T* lower, const T* upper, T* trial) {
    FOR_EACH(i, n) trial[i] = advance(x[i], d[i], (T)step, lower[i], upper[i]);
}

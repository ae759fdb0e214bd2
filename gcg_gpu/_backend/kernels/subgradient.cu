// The minimum-norm subgradient (1.6) with bounds, its norms, and the mask of held coordinates.

KERNEL subgradient(Index n, const T* x, const T* g, const T* tau, const T* lower, const T* upper,
                   const T* scale, T* v, bool* held, double* partial) {
    double scaled = 0, on_held = 0, on_free = 0;
    FOR_EACH(i, n) {
        T left = g[i] + (x[i] > 0 ? tau[i] : -tau[i]);
        T right = g[i] + (x[i] < 0 ? -tau[i] : tau[i]);
        bool at_lower = x[i] <= lower[i], at_upper = x[i] >= upper[i];
        T value = 0;
        if (left > 0 && !at_lower) value = left;
        if (right < 0 && !at_upper) value = right;
        if (left != left) value = left;
        bool at_breakpoint = at_lower || at_upper || (x[i] == 0 && tau[i] > 0);
        v[i] = value;
        held[i] = at_breakpoint;
        scaled = combine(MOST, scaled, magnitude(value / scale[i]));
        if (at_breakpoint) on_held += (double)value * value;
        else on_free += (double)value * value;
    }
    store_partial(MOST, scaled, partial, 0);
    store_partial(SUM, on_held, partial, 1);
    store_partial(SUM, on_free, partial, 2);
}

KERNEL subgradient_finish(Index blocks, const double* partial, double* norms) {
    for (int row = 0; row < 3; row++) {
        double value = over_partials(row == 0 ? MOST : SUM, partial, row, blocks);
        if (threadIdx.x == 0) norms[row] = value;
    }
}

/* Up and down a tree whose first n nodes are the unknowns. Each node comes before its parent, and the last is the root. */

#define TRANSFERS(T)                                                                                                    \
    static void up_##T(Py_ssize_t n, Py_ssize_t size, const int32_t* parents, const char* free, const T* in, T* restrict out) { \
        memset(out + n, 0, (size - n) * sizeof(T));                                                                     \
        for (Py_ssize_t i = 0; i < n; i++) out[i] = in[i], out[parents[i]] += in[i] * free[i];                          \
        for (Py_ssize_t i = n; i < size - 1; i++) out[parents[i]] += out[i];                                            \
        out[size - 1] = 0;                                                                                              \
    }                                                                                                                   \
    static void down_##T(Py_ssize_t n, Py_ssize_t size, const int32_t* parents, const char* free, const T* in, T* restrict out) { \
        out[size - 1] = 0;                                                                                              \
        for (Py_ssize_t i = size - 2; i >= n; i--) out[i] = in[i] + out[parents[i]];                                    \
        for (Py_ssize_t i = 0; i < n; i++) out[i] = in[i] + out[parents[i]] * free[i];                                  \
    }
TRANSFERS(double)
TRANSFERS(float)

/* transfer(parents, free, vector, out, is_upward) */
KERNEL(transfer) {
    Borrowed borrowed;
    Array a[4];
    double is_upward;
    if (!parse(&borrowed, given, count, "rrrwn", a, &is_upward) || !fits(a[0], 'i', a->size) || !fits(a[1], '?', a[1].size) ||
        a[1].size >= a->size || (a[2].kind != 'd' && a[2].kind != 'f') || !fits(a[2], a[2].kind, is_upward ? a[1].size : a->size) ||
        !fits(a[3], a[2].kind, a->size))
        return misfit(&borrowed);
#define ARGUMENTS (a[1].size, a->size, a[0].data, a[1].data, a[2].data, a[3].data)
    UNLOCKED(a->size, if (a[2].kind == 'd') (is_upward ? up_double : down_double) ARGUMENTS; else (is_upward ? up_float : down_float) ARGUMENTS);
#undef ARGUMENTS
    give_back(&borrowed);
    Py_RETURN_NONE;
}

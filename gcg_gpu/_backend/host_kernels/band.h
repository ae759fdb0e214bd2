/* LDLᵀ of a narrow band, where LAPACK spends most of its time in calls. Line j of a band has the entries (j + k, j).
 * The factor has 1/Dⱼ in the place of the diagonal, and 0 there for an unknown that is left out. */

/* With a constant width, the compiler unrolls these and keeps their window in registers. */
#define BY_WIDTH(function, width, ...) \
    ((width) == 1 ? function(1, __VA_ARGS__) : (width) == 2 ? function(2, __VA_ARGS__) : (width) == 3 ? function(3, __VA_ARGS__) : function(width, __VA_ARGS__))

INLINED int factor_band(Py_ssize_t width, Py_ssize_t n, const double* band, const char* keep, const double* diagonal, double* restrict factor) {
    Py_ssize_t line = width + 1;
    for (Py_ssize_t j = 0; j < n; j++) {
        double* column = factor + j * line;
        column[0] = band[j * line] + diagonal[j];
        for (Py_ssize_t k = 1; k <= width; k++) column[k] = band[j * line + k];
    }
    for (Py_ssize_t j = 0; j < n; j++) {
        double *column = factor + j * line, inverse = keep[j] ? 1 / column[0] : 0;
        if (keep[j] && !(column[0] > 0)) return 0;
        column[0] = inverse;
        for (Py_ssize_t k = 1; k <= width && j + k < n; k++) {
            double multiple = column[k] * inverse;
            for (Py_ssize_t i = k; i <= width; i++) column[k * line + i - k] -= multiple * column[i];
            column[k] = keep[j + k] ? multiple : 0;
        }
    }
    return 1;
}

INLINED int solve_band(Py_ssize_t width, Py_ssize_t n, const double* factor, double* restrict x) {
    Py_ssize_t line = width + 1;
    for (Py_ssize_t j = 0; j < n; j++) {
        double value = x[j];
        for (Py_ssize_t k = width; k >= 1; k--)
            if (k <= j) value -= factor[(j - k) * line + k] * x[j - k];
        x[j] = value;
    }
    for (Py_ssize_t j = n - 1; j >= 0; j--) {
        double value = x[j] * factor[j * line];
        for (Py_ssize_t k = width; k >= 1; k--)
            if (j + k < n) value -= factor[j * line + k] * x[j + k];
        x[j] = value;
    }
    return 1;
}

static int is_band(Array band) { return band.kind == 'd' && (band.lines == 1 || band.stride == band.length * (Py_ssize_t)sizeof(double)); }

/* band_factor(band, keep, diagonal, factor) -> whether the band plus the diagonal is definite on `keep` */
KERNEL(band_factor) {
    Borrowed borrowed;
    Array a[4];
    int is_definite;
    if (!parse(&borrowed, given, count, "rrrw", a, NULL) || !is_band(a[0]) || !is_band(a[3]) || a[3].size != a->size ||
        !fits(a[1], '?', a->lines) || !fits(a[2], 'd', a->lines))
        return misfit(&borrowed);
    UNLOCKED(a->size, is_definite = BY_WIDTH(factor_band, a->length - 1, a->lines, a[0].data, a[1].data, a[2].data, a[3].data));
    give_back(&borrowed);
    return PyBool_FromLong(is_definite);
}

/* band_solve(factor, x), in place */
KERNEL(band_solve) {
    Borrowed borrowed;
    Array a[2];
    if (!parse(&borrowed, given, count, "rw", a, NULL) || !is_band(a[0]) || !fits(a[1], 'd', a->lines)) return misfit(&borrowed);
    UNLOCKED(a->size, BY_WIDTH(solve_band, a->length - 1, a->lines, a[0].data, a[1].data));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

/* A square sparse matrix whose entries lie on a few diagonals, as on a grid. Its product needs no indices. */

enum { MOST_DIAGONALS = 32, STRETCH = 1024 };

/* The place of an offset among those known, which are in order; or the place that it would take. */
INLINED int place_of(int64_t offset, const int64_t* offsets, int place, int known) {
    while (place < known && offsets[place] < offset) place++;
    return place;
}

/* Returns how many there are, or -1 if too many. */
static int list_offsets(const Compressed* matrix, int64_t* offsets) {
    int known = 0;
    for (Py_ssize_t i = 0; i < matrix->length; i++)
        for (int32_t k = matrix->pointers[i], place = 0; k < matrix->pointers[i + 1]; k++, place++) {
            int64_t offset = matrix->indices[k] - i;
            place = place_of(offset, offsets, place, known);
            if (place < known && offsets[place] == offset) continue;
            if (known == MOST_DIAGONALS) return -1;
            memmove(offsets + place + 1, offsets + place, (known++ - place) * sizeof *offsets);
            offsets[place] = offset;
        }
    return known;
}

#define DIAGONAL_LOOPS(T)                                                                                       \
    static void fill_##T(const Compressed* matrix, const int64_t* offsets, const Array* diagonals) {            \
        for (Py_ssize_t i = 0; i < matrix->length; i++)                                                         \
            for (int32_t k = matrix->pointers[i], place = 0; k < matrix->pointers[i + 1]; k++) {                \
                place = place_of(matrix->indices[k] - i, offsets, place, (int)diagonals->lines - 1);            \
                ((T*)((char*)diagonals->data + place * diagonals->stride))[i] = ((const T*)matrix->entries)[k]; \
            }                                                                                                   \
    }                                                                                                           \
    VECTORISED static void multiply_##T(const Array* diagonals, const int64_t* offsets, const T* x, T* restrict out) { \
        for (Py_ssize_t start = 0, n = diagonals->length; start < n; start += STRETCH) {                        \
            Py_ssize_t stop = start + STRETCH < n ? start + STRETCH : n;                                        \
            memset(out + start, 0, (stop - start) * sizeof(T));                                                 \
            for (Py_ssize_t k = 0; k < diagonals->lines; k++) {                                                 \
                const T* entries = (const T*)((const char*)diagonals->data + k * diagonals->stride);            \
                Py_ssize_t offset = offsets[k], end = stop < n - offset ? stop : n - offset;                    \
                for (Py_ssize_t i = start > -offset ? start : -offset; i < end; i++) out[i] += entries[i] * x[i + offset]; \
            }                                                                                                   \
        }                                                                                                       \
    }
DIAGONAL_LOOPS(double)
DIAGONAL_LOOPS(float)

/* find_diagonals(pointers, indices, entries, offsets) -> how many offsets were written; -1 if there are too many */
KERNEL(find_diagonals) {
    Borrowed borrowed;
    Array a[4];
    Compressed matrix;
    int known;
    if (!parse(&borrowed, given, count, "rrrw", a, NULL) || !is_compressed(a) || !fits(a[3], 'q', MOST_DIAGONALS)) return misfit(&borrowed);
    matrix = (Compressed){a[0].data, a[1].data, a[2].data, a->size - 1};
    UNLOCKED(a[2].size, known = list_offsets(&matrix, a[3].data));
    give_back(&borrowed);
    return PyLong_FromLong(known);
}

/* fill_diagonals(pointers, indices, entries, offsets, diagonals), with one line of zeros for each offset */
KERNEL(fill_diagonals) {
    Borrowed borrowed;
    Array a[5];
    Compressed matrix;
    if (!parse(&borrowed, given, count, "rrrrw", a, NULL) || !is_compressed(a) || !a[3].size || !fits(a[3], 'q', a[4].lines) ||
        a[4].kind != a[2].kind || a[4].length != a->size - 1)
        return misfit(&borrowed);
    matrix = (Compressed){a[0].data, a[1].data, a[2].data, a->size - 1};
    UNLOCKED(a[2].size, (a[2].kind == 'd' ? fill_double : fill_float)(&matrix, a[3].data, a + 4));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

/* diagonal_product(diagonals, offsets, x, out) */
KERNEL(diagonal_product) {
    Borrowed borrowed;
    Array a[4];
    if (!parse(&borrowed, given, count, "rrrw", a, NULL) || (a->kind != 'd' && a->kind != 'f') || !fits(a[1], 'q', a->lines) ||
        !fits(a[2], a->kind, a->length) || !fits(a[3], a->kind, a->length))
        return misfit(&borrowed);
    UNLOCKED(a->length, if (a->kind == 'd') multiply_double(a, a[1].data, a[2].data, a[3].data); else multiply_float(a, a[1].data, a[2].data, a[3].data));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

/* Passes over a compressed sparse matrix whose entries are stored as S, with vectors of type T. */

/* Four sums, since one would wait for each addition in turn. */
INLINED T NAME(line_dot)(const int32_t* at, const S* entries, Py_ssize_t k, Py_ssize_t end, const T* v) {
    T a = 0, b = 0, c = 0, d = 0;
    for (; k + 4 <= end; k += 4) {
        a += entries[k] * v[at[k]], b += entries[k + 1] * v[at[k + 1]];
        c += entries[k + 2] * v[at[k + 2]], d += entries[k + 3] * v[at[k + 3]];
    }
    for (; k < end; k++) a += entries[k] * v[at[k]];
    return (a + b) + (c + d);
}

INLINED void NAME(line_add)(const int32_t* at, const S* entries, Py_ssize_t k, Py_ssize_t end, T factor, T* restrict out) {
    for (; k + 4 <= end; k += 4) {
        out[at[k]] += factor * entries[k], out[at[k + 1]] += factor * entries[k + 1];
        out[at[k + 2]] += factor * entries[k + 2], out[at[k + 3]] += factor * entries[k + 3];
    }
    for (; k < end; k++) out[at[k]] += factor * entries[k];
}

static void NAME(dot_sparse)(const Compressed* matrix, Py_ssize_t count, const void* v, void* out) {
    const int32_t* starts = matrix->pointers;
    for (Py_ssize_t p = 0; p < count; p++) ((T*)out)[p] = NAME(line_dot)(matrix->indices, matrix->entries, starts[p], starts[p + 1], v);
}

/* Lines whose factor is 0 are not read. */
static void NAME(combine_sparse)(const Compressed* matrix, Py_ssize_t count, const void* x, void* out) {
    const int32_t* starts = matrix->pointers;
    memset(out, 0, matrix->length * sizeof(T));
    for (Py_ssize_t p = 0; p < count; p++)
        if (((const T*)x)[p] != 0) NAME(line_add)(matrix->indices, matrix->entries, starts[p], starts[p + 1], ((const T*)x)[p], out);
}

#undef S
#undef T
#undef SUFFIX

/* Products with a CSR or CSC matrix. Its indices were checked when it came in. */

typedef struct {
    const int32_t *pointers, *indices;
    const void* entries;
    Py_ssize_t length; /* of a line */
} Compressed;

#define S double
#define T double
#define SUFFIX dd
#include "sparse_loops.h"
#define S float
#define T double
#define SUFFIX fd
#include "sparse_loops.h"
#define S float
#define T float
#define SUFFIX ff
#include "sparse_loops.h"

typedef void SparseProduct(const Compressed*, Py_ssize_t, const void*, void*);
static SparseProduct* const sparse_products[][2] = {
    {dot_sparse_dd, combine_sparse_dd},
    {dot_sparse_fd, combine_sparse_fd},
    {dot_sparse_ff, combine_sparse_ff},
};

/* Pointers, indices and entries. */
static int is_compressed(const Array* a) {
    return a->size && fits(a[0], 'i', a->size) && fits(a[1], 'i', a[2].size) && (a[2].kind == 'd' || a[2].kind == 'f') &&
           ((const int32_t*)a->data)[a->size - 1] <= a[2].size;
}

/* sparse_product(pointers, indices, entries, vector, out, length, combines): as `dense_product` */
KERNEL(sparse_product) {
    Borrowed borrowed;
    Array a[5];
    double numbers[2];
    Compressed matrix;
    Py_ssize_t lines;
    int combines, types;
    if (!parse(&borrowed, given, count, "rrrrwnn", a, numbers) || !is_compressed(a)) return misfit(&borrowed);
    matrix = (Compressed){a[0].data, a[1].data, a[2].data, (Py_ssize_t)numbers[0]};
    lines = a->size - 1, combines = numbers[1] != 0;
    types = (a[2].kind == 'f') + (a[3].kind == 'f');
    if ((a[3].kind != 'd' && a[3].kind != a[2].kind) ||
        !fits(a[3], a[3].kind, combines ? lines : matrix.length) || !fits(a[4], a[3].kind, combines ? matrix.length : lines))
        return misfit(&borrowed);
    UNLOCKED(a[2].size, sparse_products[types][combines](&matrix, lines, a[3].data, a[4].data));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

/* Each stored entry of a new column adds a multiple of its row. */
static void gram_rows(const Compressed* columns, const Compressed* rows, const double* weights, Array fresh, const Array* gram) {
    for (Py_ssize_t p = 0; p < fresh.size; p++) {
        int64_t column = ((const int64_t*)fresh.data)[p];
        double* out = (double*)((char*)gram->data + p * gram->stride);
        memset(out, 0, gram->length * sizeof(double));
        for (Py_ssize_t k = columns->pointers[column]; k < columns->pointers[column + 1]; k++) {
            int32_t i = columns->indices[k];
            double factor = ((const double*)columns->entries)[k] * (weights ? weights[i] : 1);
            if (factor != 0) line_add_dd(rows->indices, rows->entries, rows->pointers[i], rows->pointers[i + 1], factor, out);
        }
    }
}

/* sparse_gram(the matrix as CSC, the same as CSR, weights, new columns, out) */
KERNEL(sparse_gram) {
    Borrowed borrowed;
    Array a[9];
    Compressed columns, rows;
    if (!parse(&borrowed, given, count, "rrrrrrRrw", a, NULL) || !is_compressed(a) || !is_compressed(a + 3) || a[2].kind != 'd' ||
        a[5].kind != 'd' || !fits(a[6], 'd', a[3].size - 1) || !is_index_of(a[7], a->size - 1) || a[8].kind != 'd' ||
        a[8].lines != a[7].size || a[8].length != a->size - 1)
        return misfit(&borrowed);
    columns = (Compressed){a[0].data, a[1].data, a[2].data, 0}, rows = (Compressed){a[3].data, a[4].data, a[5].data, 0};
    UNLOCKED(a[2].size, gram_rows(&columns, &rows, a[6].data, a[7], a + 8));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

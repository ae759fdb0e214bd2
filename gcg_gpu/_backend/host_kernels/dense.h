/* What BLAS cannot do with a dense matrix: read some of its lines, read another type than the vectors have, survey, and
 * gather a block. */

typedef struct {
    const double *target, *weights, *reference;
    double *sums, *squares, *product;
} Surveyed;

/* The lines that are gathered, or the entries of each. The index may be absent. */
typedef struct {
    const int64_t* index;
    const double *offsets, *factors;
} Axis;

enum { FEW = 4 };

/* The doubles or floats of one vector register. Unlike an array of lanes, it never goes through memory. */
#define PACKED(type) ((int)(32 / sizeof(type)))
#define PACK(type) EXPANDED(Pack, type)
#define PACK_OF(type, p) EXPANDED(PACK_OF, type)(p)
#define PACK_TOTAL(type, s) EXPANDED(PACK_TOTAL, type)(s)
#define PACK_OF_double(p) {(p)[0], (p)[1], (p)[2], (p)[3]}
#define PACK_OF_float(p) {(p)[0], (p)[1], (p)[2], (p)[3], (p)[4], (p)[5], (p)[6], (p)[7]}
#define PACK_TOTAL_double(s) ((s[0] + s[2]) + (s[1] + s[3]))
#define PACK_TOTAL_float(s) (((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7])))
#ifdef __GNUC__
typedef double Pack_double __attribute__((vector_size(32)));
typedef float Pack_float __attribute__((vector_size(32)));
#define ADD_PRODUCT(sum, a, b) sum += a * b
#define MULTIPLY_BY(a, b) a *= b
#define SUBTRACT_NUMBER(a, number) a -= number
#else
typedef double Pack_double[4];
typedef float Pack_float[8];
#define EACH_LANE(a) for (size_t lane = 0; lane < sizeof a / sizeof *a; lane++)
#define ADD_PRODUCT(sum, a, b) EACH_LANE(a) sum[lane] += a[lane] * b[lane]
#define MULTIPLY_BY(a, b) EACH_LANE(a) a[lane] *= b[lane]
#define SUBTRACT_NUMBER(a, number) EACH_LANE(a) a[lane] -= number
#endif

#define T double
#define IN_DOUBLE
#define S double
#define SUFFIX dd
#include "dense_loops.h"
#define S float
#define SUFFIX fd
#include "dense_loops.h"
#define S int8_t
#define SUFFIX bd
#include "dense_loops.h"
#define S uint8_t
#define SUFFIX Bd
#include "dense_loops.h"
#undef IN_DOUBLE
#undef T
#define T float
#define S float
#define SUFFIX ff
#include "dense_loops.h"
#undef T

typedef void DenseProduct(const Array*, const int64_t*, Py_ssize_t, const void*, const Array*);
typedef void DenseSurvey(const Array*, const Surveyed*);
typedef void DenseGather(const Array*, Axis, Axis, const Array*);

#define ALL_LOOPS(s) {dot_lines_##s, combine_lines_##s, dot_few_##s, combine_few_##s}, survey_columns_##s, survey_rows_##s, gather_##s
static const struct DenseLoops {
    char stored, vectors;
    DenseProduct* products[4];
    DenseSurvey *survey_columns, *survey_rows;
    DenseGather* gather;
} dense_loops[] = {
    {'d', 'd', ALL_LOOPS(dd)}, {'f', 'd', ALL_LOOPS(fd)}, {'b', 'd', ALL_LOOPS(bd)}, {'B', 'd', ALL_LOOPS(Bd)}, {'?', 'd', ALL_LOOPS(Bd)},
    {'f', 'f', {dot_lines_ff, combine_lines_ff, NULL, NULL}, NULL, NULL, NULL},
};

static const struct DenseLoops* dense_loops_for(char stored, char vectors) {
    for (size_t k = 0; k < sizeof dense_loops / sizeof *dense_loops; k++)
        if (dense_loops[k].stored == stored && dense_loops[k].vectors == vectors) return dense_loops + k;
    return NULL;
}

/* dense_combinations(lines, factors, out): for each row of `factors`, the lines' sum with them. Zeros cost nothing. */
KERNEL(dense_combinations) {
    Borrowed borrowed;
    Array a[3], *lines = a, *factors = a + 1, *out = a + 2;
    const struct DenseLoops* loops;
    if (!parse(&borrowed, given, count, "rrw", a, NULL) || !(loops = dense_loops_for(lines->kind, 'd')) || factors->kind != 'd' ||
        out->kind != 'd' || factors->length != lines->lines || out->length != lines->length || out->lines != factors->lines)
        return misfit(&borrowed);
    UNLOCKED(factors->size, for (Py_ssize_t row = 0; row < out->lines; row++) {
        Array result = {.data = (char*)out->data + row * out->stride};
        loops->products[1](lines, NULL, lines->lines, (const char*)factors->data + row * factors->stride, &result);
    });
    give_back(&borrowed);
    Py_RETURN_NONE;
}

/* dense_product(lines, index, vectors, out, combines): the lines' sum with a vector as factors, or their products with it.
   `vectors` and `out` are one vector each, or FEW, one a line. */
KERNEL(dense_product) {
    Borrowed borrowed;
    Array a[4];
    double combines;
    const struct DenseLoops* loops;
    DenseProduct* product;
    Py_ssize_t lines, vectors;
    if (!parse(&borrowed, given, count, "rRrwn", a, &combines) || !is_index_of(a[1], a->lines)) return misfit(&borrowed);
    loops = dense_loops_for(a->kind, a[2].kind), lines = a[1].data ? a[1].size : a->lines;
    vectors = a[2].lines == 1 ? 1 : FEW;
    if (!loops || !(product = loops->products[(combines != 0) + 2 * (vectors > 1)]) || a[3].kind != a[2].kind ||
        a[2].lines != vectors || a[3].lines != vectors || a[combines ? 2 : 3].length != lines || a[combines ? 3 : 2].length != a->length ||
        (vectors > 1 && a[2].stride != a[2].length * (Py_ssize_t)sizeof(double)))
        return misfit(&borrowed);
    UNLOCKED(lines * a->length / LANES, product(a, a[1].data, lines, a[2].data, a + 3));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

static int is_axis(const Array* a, Py_ssize_t available, Py_ssize_t wanted) {
    return is_index_of(a[0], available) && (a[0].data ? a[0].size : available) == wanted && fits(a[1], 'd', wanted) && fits(a[2], 'd', wanted);
}

/* dense_gather(lines, the lines' `Axis`, the entries' `Axis`, out) */
KERNEL(dense_gather) {
    Borrowed borrowed;
    Array a[8];
    const struct DenseLoops* loops;
    if (!parse(&borrowed, given, count, "rRrrRrrw", a, NULL) || !(loops = dense_loops_for(a->kind, 'd')) ||
        (a[7].kind != 'd' && a[7].kind != 'f') || !is_axis(a + 1, a->lines, a[7].lines) || !is_axis(a + 4, a->length, a[7].length))
        return misfit(&borrowed);
    UNLOCKED(a[7].size, loops->gather(a, (Axis){a[1].data, a[2].data, a[3].data}, (Axis){a[4].data, a[5].data, a[6].data}, a + 7));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

/* dense_survey(lines, target, weights, reference, sums, squares, product, lines_are_columns), with zeros to add to */
KERNEL(dense_survey) {
    Borrowed borrowed;
    Array a[7];
    double by_columns;
    const struct DenseLoops* loops;
    Surveyed s;
    if (!parse(&borrowed, given, count, "rrrrwwwn", a, &by_columns) || !(loops = dense_loops_for(a->kind, 'd'))) return misfit(&borrowed);
    for (int k = 1; k < 7; k++)
        if (!fits(a[k], 'd', (k < 3) == (by_columns != 0) ? a->length : a->lines)) return misfit(&borrowed);
    s = (Surveyed){a[1].data, a[2].data, a[3].data, a[4].data, a[5].data, a[6].data};
    UNLOCKED(a->size / LANES, (by_columns ? loops->survey_columns : loops->survey_rows)(a, &s));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

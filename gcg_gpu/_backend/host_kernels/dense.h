/* What BLAS cannot do with a dense matrix: read some of its lines, read another type than the vectors have, and survey. */

typedef struct {
    const double *target, *weights, *reference;
    double *sums, *squares, *product;
} Surveyed;

#define T double
#define SURVEYS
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
#undef SURVEYS
#undef T
#define T float
#define S float
#define SUFFIX ff
#include "dense_loops.h"
#undef T

typedef void DenseProduct(const Array*, const int64_t*, Py_ssize_t, const void*, void*);
typedef void DenseSurvey(const Array*, const Surveyed*);

static const struct DenseLoops {
    char stored, vectors;
    DenseProduct *dot, *combine;
    DenseSurvey *survey_columns, *survey_rows;
} dense_loops[] = {
    {'d', 'd', dot_lines_dd, combine_lines_dd, survey_columns_dd, survey_rows_dd},
    {'f', 'd', dot_lines_fd, combine_lines_fd, survey_columns_fd, survey_rows_fd},
    {'b', 'd', dot_lines_bd, combine_lines_bd, survey_columns_bd, survey_rows_bd},
    {'B', 'd', dot_lines_Bd, combine_lines_Bd, survey_columns_Bd, survey_rows_Bd},
    {'?', 'd', dot_lines_Bd, combine_lines_Bd, survey_columns_Bd, survey_rows_Bd},
    {'f', 'f', dot_lines_ff, combine_lines_ff, NULL, NULL},
};

static const struct DenseLoops* dense_loops_for(char stored, char vectors) {
    for (size_t k = 0; k < sizeof dense_loops / sizeof *dense_loops; k++)
        if (dense_loops[k].stored == stored && dense_loops[k].vectors == vectors) return dense_loops + k;
    return NULL;
}

/* dense_product(lines, index, vector, out, combines): the lines' sum with `vector` as factors, or their products with it */
KERNEL(dense_product) {
    Borrowed borrowed;
    Array a[4];
    double combines;
    const struct DenseLoops* loops;
    Py_ssize_t lines;
    if (!parse(&borrowed, given, count, "rRrwn", a, &combines) || !is_index_of(a[1], a->lines)) return misfit(&borrowed);
    loops = dense_loops_for(a->kind, a[2].kind), lines = a[1].data ? a[1].size : a->lines;
    if (!loops || !fits(a[combines ? 2 : 3], a[2].kind, lines) || !fits(a[combines ? 3 : 2], a[2].kind, a->length)) return misfit(&borrowed);
    UNLOCKED(lines * a->length / LANES, (combines ? loops->combine : loops->dot)(a, a[1].data, lines, a[2].data, a[3].data));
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
    if (!parse(&borrowed, given, count, "rrRrwwwn", a, &by_columns) || !(loops = dense_loops_for(a->kind, 'd'))) return misfit(&borrowed);
    for (int k = 1; k < 7; k++)
        if (!fits(a[k], 'd', (k < 3) == (by_columns != 0) ? a->length : a->lines)) return misfit(&borrowed);
    s = (Surveyed){a[1].data, a[2].data, a[3].data, a[4].data, a[5].data, a[6].data};
    UNLOCKED(a->size / LANES, (by_columns ? loops->survey_columns : loops->survey_rows)(a, &s));
    give_back(&borrowed);
    Py_RETURN_NONE;
}

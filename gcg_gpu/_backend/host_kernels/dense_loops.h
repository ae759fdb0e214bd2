/* Passes over a dense matrix that is stored as S, with vectors of type T. An index picks some of its lines. */

#define LINE(p) ((const S*)((const char*)matrix->data + (index ? index[p] : (p)) * matrix->stride))

/* Several lines at a time keep more reads from memory in flight. */
VECTORISED static void NAME(dot_lines)(const Array* matrix, const int64_t* index, Py_ssize_t count, const void* vector, void* result) {
    const T* v = vector;
    T* out = result;
    for (Py_ssize_t p = 0; p < count; p += 2) {
        Py_ssize_t q = p + 1 < count ? p + 1 : p;
        const S *first = LINE(p), *second = LINE(q);
        T sums[LANES] = {0}, others[LANES] = {0};
        FOR_EACH(i, lane, matrix->length, sums[lane] += first[i] * v[i]; others[lane] += second[i] * v[i];)
        out[p] = (T)TOTAL(sums), out[q] = (T)TOTAL(others);
    }
}

/* Lines whose factor is 0 are not read. */
VECTORISED static void NAME(combine_lines)(const Array* matrix, const int64_t* index, Py_ssize_t count, const void* vector, void* result) {
    const T* x = vector;
    T* restrict out = result;
    memset(out, 0, matrix->length * sizeof(T));
    for (Py_ssize_t p = 0; p < count;) {
        const S* lines[4];
        T factors[4] = {0};
        int found = 0;
        for (; p < count && found < 4; p++)
            if (x[p] != 0) lines[found] = LINE(p), factors[found++] = x[p];
        if (!found) return;
        for (; found < 4; found++) lines[found] = lines[0];
        NO_OVERLAP for (Py_ssize_t i = 0, n = matrix->length; i < n; i++)
            out[i] += (factors[0] * lines[0][i] + factors[1] * lines[1][i]) + (factors[2] * lines[2][i] + factors[3] * lines[3][i]);
    }
}

#ifdef IN_DOUBLE
/* The same two for FEW vectors at once. BLAS would first copy the matrix, which takes three times as long. */
VECTORISED static void NAME(dot_few)(const Array* matrix, const int64_t* index, Py_ssize_t count, const void* vectors, void* result) {
    const double* v = vectors;
    double* out = result;
    Py_ssize_t n = matrix->length, whole = n - n % 4;
    for (Py_ssize_t p = 0; p < count; p += 2) {
        Py_ssize_t q = p + 1 < count ? p + 1 : p;
        const S *first = LINE(p), *second = LINE(q);
        Quad sums[FEW] = {0}, others[FEW] = {0};
        for (Py_ssize_t i = 0; i < whole; i += 4) {
            Quad a = QUAD_OF(first + i), b = QUAD_OF(second + i);
            for (int k = 0; k < FEW; k++) {
                Quad c = QUAD_OF(v + k * n + i);
                ADD_PRODUCT(sums[k], a, c);
                ADD_PRODUCT(others[k], b, c);
            }
        }
        for (int k = 0; k < FEW; k++) {
            double sum = QUAD_TOTAL(sums[k]), other = QUAD_TOTAL(others[k]);
            for (Py_ssize_t i = whole; i < n; i++) sum += first[i] * v[k * n + i], other += second[i] * v[k * n + i];
            out[k * count + p] = sum, out[k * count + q] = other;
        }
    }
}

VECTORISED static void NAME(combine_few)(const Array* matrix, const int64_t* index, Py_ssize_t count, const void* vectors, void* result) {
    const double* x = vectors;
    double* out = result;
    Py_ssize_t n = matrix->length;
    memset(out, 0, FEW * n * sizeof(double));
    for (Py_ssize_t p = 0; p < count; p += 3) {
        const S* lines[3];
        double factors[FEW][3];
        for (int line = 0; line < 3; line++) {
            int exists = p + line < count;
            lines[line] = LINE(p + line * exists);
            for (int k = 0; k < FEW; k++) factors[k][line] = exists ? x[k * count + p + line] : 0;
        }
        NO_OVERLAP for (Py_ssize_t i = 0; i < n; i++)
            for (int k = 0; k < FEW; k++)
                out[k * n + i] += factors[k][0] * lines[0][i] + factors[k][1] * lines[1][i] + factors[k][2] * lines[2][i];
    }
}

#define GATHER(type, entry)                                                                               \
    NO_OVERLAP for (Py_ssize_t i = 0, n = out->length; i < n; i++)                                        \
        ((type*)target)[i] = (type)((line[entry] - (offset + along.offsets[i])) * (factor * along.factors[i]))

VECTORISED static void NAME(gather)(const Array* matrix, Axis across, Axis along, const Array* out) {
    const int64_t* index = across.index;
    for (Py_ssize_t p = 0; p < out->lines; p++) {
        const S* line = LINE(p);
        void* target = (char*)out->data + p * out->stride;
        double offset = across.offsets[p], factor = across.factors[p];
        if (out->kind == 'd' && along.index) GATHER(double, along.index[i]);
        else if (out->kind == 'd') GATHER(double, i);
        else if (along.index) GATHER(float, along.index[i]);
        else GATHER(float, i);
    }
}
#undef GATHER

/* See `Survey`. The weights may be absent. */
VECTORISED static void NAME(survey_columns)(const Array* matrix, const Surveyed* s) {
    const int64_t* index = NULL;
    const double *target = s->target, *w = s->weights;
    for (Py_ssize_t j = 0; j < matrix->lines; j++) {
        const S* column = LINE(j);
        double sums[LANES] = {0}, squares[LANES] = {0}, products[LANES] = {0}, origin = s->reference[j];
        if (w) {
            FOR_EACH(i, lane, matrix->length, double d = column[i] - origin; sums[lane] += d * w[i];
                     squares[lane] += d * w[i] * d; products[lane] += d * target[i];)
        } else {
            FOR_EACH(i, lane, matrix->length, double d = column[i] - origin; sums[lane] += d;
                     squares[lane] += d * d; products[lane] += d * target[i];)
        }
        s->sums[j] = TOTAL(sums), s->squares[j] = TOTAL(squares), s->product[j] = TOTAL(products);
    }
}

/* Four rows at a time, or the sums would be read and written more often than the matrix. */
VECTORISED static void NAME(survey_rows)(const Array* matrix, const Surveyed* s) {
    const int64_t* index = NULL;
    const double* origin = s->reference;
    double *sums = s->sums, *squares = s->squares, *product = s->product;
    for (Py_ssize_t i = 0, n = matrix->length; i < matrix->lines; i += 4) {
        const S* rows[4];
        double w[4], target[4];
        for (int k = 0; k < 4; k++) {
            int exists = i + k < matrix->lines;
            rows[k] = LINE(i + k * exists);
            w[k] = !exists ? 0 : s->weights ? s->weights[i + k] : 1, target[k] = exists ? s->target[i + k] : 0;
        }
        NO_OVERLAP for (Py_ssize_t j = 0; j < n; j++) {
            double a = rows[0][j] - origin[j], b = rows[1][j] - origin[j], c = rows[2][j] - origin[j], d = rows[3][j] - origin[j];
            sums[j] += (a * w[0] + b * w[1]) + (c * w[2] + d * w[3]);
            squares[j] += (a * w[0] * a + b * w[1] * b) + (c * w[2] * c + d * w[3] * d);
            product[j] += (a * target[0] + b * target[1]) + (c * target[2] + d * target[3]);
        }
    }
}
#endif

#undef LINE
#undef S
#undef SUFFIX

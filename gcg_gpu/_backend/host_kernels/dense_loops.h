/* Passes over a dense matrix that is stored as S, with vectors of type T. An index picks some of its lines. */

#define LINE(p) ((const S*)((const char*)matrix->data + (index ? index[p] : (p)) * matrix->stride))

/* Two lines at a time, one from each half, so that memory is read in two long streams. */
#define FOR_PAIRS(p, q) for (Py_ssize_t half = (count + 1) / 2, p = 0, q; q = p + half < count ? p + half : p, p < half; p++)

VECTORISED static void NAME(dot_lines)(const Array* matrix, const int64_t* index, Py_ssize_t count, const void* vector, const Array* result) {
    const T* v = vector;
    T* out = result->data;
    Py_ssize_t n = matrix->length, whole = n - n % (2 * PACKED(T));
    FOR_PAIRS(p, q) {
        const S *first = LINE(p), *second = LINE(q);
        PACK(T) sums[2] = {0}, others[2] = {0};
        T sum, other;
        for (Py_ssize_t i = 0; i < whole; i += 2 * PACKED(T))
            for (int k = 0; k < 2; k++) {
                Py_ssize_t at = i + k * PACKED(T);
                PACK(T) a = PACK_OF(T, first + at), b = PACK_OF(T, second + at), c = PACK_OF(T, v + at);
                ADD_PRODUCT(sums[k], a, c);
                ADD_PRODUCT(others[k], b, c);
            }
        sum = PACK_TOTAL(T, sums[0]) + PACK_TOTAL(T, sums[1]), other = PACK_TOTAL(T, others[0]) + PACK_TOTAL(T, others[1]);
        for (Py_ssize_t i = whole; i < n; i++) sum += first[i] * v[i], other += second[i] * v[i];
        out[p] = sum, out[q] = other;
    }
}

/* Lines whose factor is 0 are not read. */
VECTORISED static void NAME(combine_lines)(const Array* matrix, const int64_t* index, Py_ssize_t count, const void* vector, const Array* result) {
    const T* x = vector;
    T* restrict out = result->data;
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
VECTORISED static void NAME(dot_few)(const Array* matrix, const int64_t* index, Py_ssize_t count, const void* vectors, const Array* result) {
    const double* v = vectors;
    double* out = result->data;
    Py_ssize_t n = matrix->length, whole = n - n % 4, apart = result->stride / sizeof(double);
    FOR_PAIRS(p, q) {
        const S *first = LINE(p), *second = LINE(q);
        PACK(double) sums[FEW] = {0}, others[FEW] = {0};
        for (Py_ssize_t i = 0; i < whole; i += 4) {
            PACK(double) a = PACK_OF(double, first + i), b = PACK_OF(double, second + i);
            for (int k = 0; k < FEW; k++) {
                PACK(double) c = PACK_OF(double, v + k * n + i);
                ADD_PRODUCT(sums[k], a, c);
                ADD_PRODUCT(others[k], b, c);
            }
        }
        for (int k = 0; k < FEW; k++) {
            double sum = PACK_TOTAL(double, sums[k]), other = PACK_TOTAL(double, others[k]);
            for (Py_ssize_t i = whole; i < n; i++) sum += first[i] * v[k * n + i], other += second[i] * v[k * n + i];
            out[k * apart + p] = sum, out[k * apart + q] = other;
        }
    }
}

VECTORISED static void NAME(combine_few)(const Array* matrix, const int64_t* index, Py_ssize_t count, const void* vectors, const Array* result) {
    const double* x = vectors;
    double* out = result->data;
    Py_ssize_t n = matrix->length, apart = result->stride / sizeof(double);
    for (int k = 0; k < FEW; k++) memset(out + k * apart, 0, n * sizeof(double));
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
                out[k * apart + i] += factors[k][0] * lines[0][i] + factors[k][1] * lines[1][i] + factors[k][2] * lines[2][i];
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

/* See `Survey`. */
VECTORISED static void NAME(survey_columns)(const Array* matrix, const Surveyed* s) {
    const int64_t* index = NULL;
    const double *target = s->target, *w = s->weights;
    Py_ssize_t count = matrix->lines, n = matrix->length, whole = n - n % 4;
    FOR_PAIRS(p, q) {
        const Py_ssize_t places[2] = {p, q};
        const S* columns[2] = {LINE(p), LINE(q)};
        const double origins[2] = {s->reference[p], s->reference[q]};
        PACK(double) sums[2] = {0}, squares[2] = {0}, products[2] = {0};
        for (Py_ssize_t i = 0; i < whole; i += 4)
            for (int k = 0; k < 2; k++) {
                PACK(double) d = PACK_OF(double, columns[k] + i), weight = PACK_OF(double, w + i), along = PACK_OF(double, target + i);
                SUBTRACT_NUMBER(d, origins[k]);
                ADD_PRODUCT(sums[k], d, weight);
                ADD_PRODUCT(products[k], d, along);
                MULTIPLY_BY(weight, d);
                ADD_PRODUCT(squares[k], d, weight);
            }
        for (int k = 0; k < 2; k++) {
            double sum = PACK_TOTAL(double, sums[k]), square = PACK_TOTAL(double, squares[k]), product = PACK_TOTAL(double, products[k]);
            for (Py_ssize_t i = whole; i < n; i++) {
                double d = columns[k][i] - origins[k];
                sum += d * w[i], square += d * w[i] * d, product += d * target[i];
            }
            s->sums[places[k]] = sum, s->squares[places[k]] = square, s->product[places[k]] = product;
        }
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
            w[k] = exists ? s->weights[i + k] : 0, target[k] = exists ? s->target[i + k] : 0;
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

#undef FOR_PAIRS
#undef LINE
#undef S
#undef SUFFIX

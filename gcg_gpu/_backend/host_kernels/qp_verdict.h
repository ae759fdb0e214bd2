/* The verdict on one point of a small dense QP, with its product. Its twin is `StackedQuadratic`, in ../../_losses/. */

/* The rows of `terms`, and the entries of `constants`. */
enum { TAU, LOWER, UPPER, SCALE, ROW_NORM, ORIGIN, CURVED_ORIGIN, TERM_ROWS };
typedef struct {
    double eps, product_rounding, data_rounding, root_row_length, origin_value, origin_size, least_size, harmless, tol, far_off;
} VerdictConstants;

typedef struct {
    double is_optimal, objective, gap, optimality, error;
} Verdict;

/* How steeply F falls along the better direction of one coordinate. */
INLINED double pressure_on(double x, double g, double tau, double lower, double upper) {
    double down = x > lower ? g + (x > 0 ? tau : -tau) : -INFINITY, up = x < upper ? -(g + (x < 0 ? -tau : tau)) : -INFINITY;
    return GREATER(down, up);
}

VECTORISED static void multiply_rows(Py_ssize_t n, const double* A, const double* x, double* restrict product) {
    for (Py_ssize_t row = 0; row < n; row++) product[row] = 0;
    Py_ssize_t row = 0;
    for (; row + 3 < n; row += 4) {
        const double *a = A + row * n, *b = a + n, *c = b + n, *d = c + n;
        for (Py_ssize_t i = 0; i < n; i++) product[i] += (x[row] * a[i] + x[row + 1] * b[i]) + (x[row + 2] * c[i] + x[row + 3] * d[i]);
    }
    for (; row < n; row++)
        for (Py_ssize_t i = 0; i < n; i++) product[i] += x[row] * A[row * n + i];
}

static Verdict judge_qp(Py_ssize_t n, const double* x, const double* product, const double* b, const double* terms, VerdictConstants c) {
    double b_size = 0, largest = 0, squared_length = 0, doubled = 0, linear = 0, paid = 0, origin_gain = 0;
    double steepest = 0, moving_force = 0, any_force = 0, summed = 0, rounding = 0, length, size_of_terms, size, gained;
    int is_feasible = 1;
    Verdict v;
#define TERM(row) terms[(row) * n + i]
    for (Py_ssize_t i = 0; i < n; i++) {
        double g = product[i] - b[i], scaled = fabs(x[i] * TERM(ROW_NORM)), ratio = fabs(b[i]) / TERM(SCALE);
        double at_origin = TERM(CURVED_ORIGIN) - b[i], force = fabs(at_origin) / TERM(SCALE);
        double slope = pressure_on(x[i], g, TERM(TAU), TERM(LOWER), TERM(UPPER)) / TERM(SCALE);
        b_size = GREATER(ratio, b_size), largest = GREATER(scaled, largest), steepest = GREATER(slope, steepest);
        force = GREATER(force, ratio), any_force = GREATER(force, any_force);
        if (pressure_on(TERM(ORIGIN), at_origin, TERM(TAU), TERM(LOWER), TERM(UPPER)) > 0) moving_force = GREATER(force, moving_force);
        squared_length += scaled * scaled, doubled += x[i] * (g - b[i]), linear += b[i] * x[i];
        paid += TERM(TAU) * fabs(x[i]), origin_gain += b[i] * TERM(ORIGIN);
    }
    length = sqrt(squared_length), size_of_terms = LESSER(length, c.root_row_length * largest);
    for (Py_ssize_t i = 0; i < n; i++) {
        double g = product[i] - b[i], tau = TERM(TAU), magnitude = fabs(b[i]) + size_of_terms * TERM(ROW_NORM);
        double clipped = g < -tau ? -tau : g > tau ? tau : g, slope = fabs(g - clipped) <= c.data_rounding * magnitude ? clipped : g;
        double u = slope > tau ? TERM(LOWER) : slope < -tau ? TERM(UPPER) : TERM(ORIGIN);
        if (!isfinite(u)) is_feasible = 0, u = x[i];
        summed += slope * (x[i] - u) + tau * (fabs(x[i]) - fabs(u));
        if (!(u == x[i] && fabs(slope) > tau)) rounding += (c.product_rounding * magnitude + fabs(g - slope)) * (fabs(x[i]) + fabs(u));
    }
#undef TERM
    size = GREATER(moving_force > 0 ? moving_force : any_force, c.least_size * (b_size + c.origin_size));
    size = size > 0 ? size : 1;
    v.error = c.eps * (b_size + largest), v.objective = doubled / 2 + paid, v.optimality = fabs(steepest) / size;
    rounding += 2 * (v.error * length + c.eps * (fabs(doubled) + fabs(linear)));
    v.gap = is_feasible ? GREATER(summed, 0) + rounding : INFINITY;
    gained = GREATER(c.origin_value - origin_gain - v.objective, 0);
    v.is_optimal = steepest + GREATER(v.error - c.harmless * size, 0) <= c.tol * size && v.gap <= c.far_off * gained + 2 * rounding &&
                   v.gap < INFINITY;
    return v;
}

/* qp_verdict(A, x, b, terms, constants, product) -> (is_optimal, objective, gap, optimality, gradient_error) */
KERNEL(qp_verdict) {
    Borrowed borrowed;
    Array a[6];
    Py_ssize_t n;
    Verdict v;
    if (!parse(&borrowed, given, count, "rrrrrw", a, NULL)) return misfit(&borrowed);
    n = a[1].size;
    if (a->kind != 'd' || a->lines != n || a->length != n || (n > 1 && a->stride != n * 8) || !fits(a[1], 'd', n) || !fits(a[2], 'd', n) ||
        !fits(a[3], 'd', TERM_ROWS * n) || !fits(a[4], 'd', sizeof(VerdictConstants) / 8) || !fits(a[5], 'd', n))
        return misfit(&borrowed);
    multiply_rows(n, a[0].data, a[1].data, a[5].data);
    v = judge_qp(n, a[1].data, a[5].data, a[2].data, a[3].data, *(const VerdictConstants*)a[4].data);
    give_back(&borrowed);
    return Py_BuildValue("Odddd", v.is_optimal ? Py_True : Py_False, v.objective, v.gap, v.optimality, v.error);
}

/* exp and log1p in forms that a compiler can vectorise, as the C library's are not. Each is within two units of the last
 * place on its usual range, and leaves other arguments to the library. */

INLINED void exp_each(Py_ssize_t n, double* restrict out, const double* a) {
    const double rounder = 6755399441055744.0; /* 1.5·2⁵²: a sum with it has the nearest integer in its low bits */
    double unusual = 0;
    for (Py_ssize_t i = 0; i < n; i++) {
        double shifted = a[i] * 1.4426950408889634 + rounder, halvings = shifted - rounder, power, sum = 1 / 6227020800.0;
        double r = (a[i] - halvings * 0.693147180369123816490) - halvings * 1.90821492927058770002e-10; /* log 2, in two parts */
        uint64_t bits;
        sum = ((sum * r + 1 / 479001600.0) * r + 1 / 39916800.0) * r + 1 / 3628800.0;
        sum = (((sum * r + 1 / 362880.0) * r + 1 / 40320.0) * r + 1 / 5040.0) * r + 1 / 720.0;
        sum = (((sum * r + 1 / 120.0) * r + 1 / 24.0) * r + 1 / 6.0) * r + 0.5;
        memcpy(&bits, &shifted, sizeof bits);
        bits = (bits + 1023) << 52;
        memcpy(&power, &bits, sizeof power);
        out[i] = (1 + (r + r * r * sum)) * power;
    }
    for (Py_ssize_t i = 0; i < n; i++) unusual = fabs(a[i]) < 700 ? unusual : 1;
    for (Py_ssize_t i = 0; unusual && i < n; i++)
        if (!(fabs(a[i]) < 700)) out[i] = exp(a[i]);
}

/* From 0 to 1, log(1 + a) is 2·atanh(s) for an s = a/(2 + a) of at most 1/3. */
INLINED void log1p_each(Py_ssize_t n, double* restrict out, const double* a) {
    for (Py_ssize_t i = 0; i < n; i++) {
        double s = a[i] / (2 + a[i]), square = s * s, fourth = square * square, odd = 1 / 31.0, even = 1 / 33.0;
        odd = ((((((odd * fourth + 1 / 27.0) * fourth + 1 / 23.0) * fourth + 1 / 19.0) * fourth + 1 / 15.0) * fourth + 1 / 11.0) * fourth + 1 / 7.0) * fourth + 1 / 3.0;
        even = ((((((even * fourth + 1 / 29.0) * fourth + 1 / 25.0) * fourth + 1 / 21.0) * fourth + 1 / 17.0) * fourth + 1 / 13.0) * fourth + 1 / 9.0) * fourth + 1 / 5.0;
        out[i] = a[i] - s * (a[i] - 2 * square * (odd + square * even)); /* 2s is a − a·s */
    }
    for (Py_ssize_t i = 0; i < n; i++)
        if (!(a[i] >= 0 && a[i] <= 1)) out[i] = log1p(a[i]);
}

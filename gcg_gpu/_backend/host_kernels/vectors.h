/* The vector work that the methods spend most time in. */

enum { RUNNING, CONVERGED, BOUNDARY, FLAT }; /* as CGEnd */

typedef struct {
    double rz, length, target, flat;
} Scalars;

#define T double
#define SUFFIX d
#include "vector_loops.h"
#define T float
#define SUFFIX f
#include "vector_loops.h"

/* subgradient(x, g, tau, lower, upper, scale, v, held) -> the penalty's value, and the parts of `Norms` */
KERNEL(subgradient) {
    Borrowed borrowed;
    Array a[8];
    double sums[4];
    if (!parse(&borrowed, given, count, "rrrrrrww", a, NULL) || (a->kind != 'd' && a->kind != 'f')) return misfit(&borrowed);
    for (int k = 0; k < 8; k++)
        if (!fits(a[k], k == 7 ? '?' : a->kind, a->size)) return misfit(&borrowed);
#define ARGUMENTS (a->size, a[0].data, a[1].data, a[2].data, a[3].data, a[4].data, a[5].data, a[6].data, a[7].data, sums)
    UNLOCKED(a->size, if (a->kind == 'd') subgradient_d ARGUMENTS; else subgradient_f ARGUMENTS);
#undef ARGUMENTS
    give_back(&borrowed);
    return Py_BuildValue("dddd", sums[0], sums[1], sums[2], sums[3]);
}

/* momentum_step(x, last x, g, last g, weight, tau, lower, upper, new x, step, momentum, length) -> its two sums */
KERNEL(momentum_step) {
    Borrowed borrowed;
    Array a[10];
    double numbers[2], sums[2];
    if (!parse(&borrowed, given, count, "rrrrrRRRwwnn", a, numbers) || (a->kind != 'd' && a->kind != 'f')) return misfit(&borrowed);
    if (!a[6].data != !a[7].data || (!a[5].data && !a[6].data)) return misfit(&borrowed);
    for (int k = 0; k < 10; k++)
        if (!fits(a[k], a->kind, a->size)) return misfit(&borrowed);
    UNLOCKED(a->size, (a->kind == 'd' ? momentum_step_d : momentum_step_f)(a, numbers[0], numbers[1], sums));
    give_back(&borrowed);
    return Py_BuildValue("dd", sums[0], sums[1]);
}

/* cg_step(x, residual, direction, weight, product, limit, rz, length, target, flat) -> (end, rz, length) */
KERNEL(cg_step) {
    Borrowed borrowed;
    Array a[6];
    double numbers[4];
    Scalars s;
    int end;
    if (!parse(&borrowed, given, count, "wwwrrRnnnn", a, numbers) || (a->kind != 'd' && a->kind != 'f')) return misfit(&borrowed);
    for (int k = 0; k < 6; k++)
        if (!fits(a[k], a->kind, a->size)) return misfit(&borrowed);
    s = (Scalars){numbers[0], numbers[1], numbers[2], numbers[3]};
#define ARGUMENTS (a->size, a[0].data, a[1].data, a[2].data, a[3].data, a[4].data, a[5].data, &s)
    UNLOCKED(a->size, end = a->kind == 'd' ? cg_step_d ARGUMENTS : cg_step_f ARGUMENTS);
#undef ARGUMENTS
    give_back(&borrowed);
    return Py_BuildValue("idd", end, s.rz, s.length);
}

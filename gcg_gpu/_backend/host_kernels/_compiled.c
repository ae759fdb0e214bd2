/* The kernels for a CPU. Each header has its Python side beside it, which names its twin. */

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "calls.h"
#include "elementary.h"

#include "band.h"
#include "dense.h"
#include "expressions.h"
#include "groups.h"
#include "qp_verdict.h"
#include "sparse.h"
#include "vectors.h"

/* These build on sparse.h. */
#include "diagonals.h"
#include "epochs.h"

static PyMethodDef functions[] = {
    LISTED(apply),
    LISTED(band_factor), LISTED(band_solve),
    LISTED(dense_product), LISTED(dense_combinations), LISTED(dense_gather), LISTED(dense_survey),
    LISTED(epoch),
    LISTED(find_diagonals), LISTED(fill_diagonals), LISTED(diagonal_product),
    LISTED(qp_verdict),
    LISTED(sparse_product), LISTED(sparse_gram),
    LISTED(subgradient), LISTED(momentum_step), LISTED(cg_step),
    LISTED(transfer),
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, functions, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModule_Create(&definition); }

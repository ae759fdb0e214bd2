"""The coarse unknowns that CG gets on a mesh."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from support import chain, violation

from gcg_gpu._backend import CPU, Aggregates, CGEnd, aggregates, conjugate_gradient

SIDE = 100


def mesh(side):
    return sp.kronsum(chain(side), chain(side), format="csr")


@pytest.mark.usefixtures("either_twin")
def test_they_give_cg_the_same_answer_in_far_fewer_steps():
    A, b = mesh(SIDE), np.random.default_rng(0).random(SIDE**2)
    free = np.arange(SIDE**2) > 3.5 * SIDE
    expected = np.zeros(SIDE**2)
    expected[free] = spsolve(A[free][:, free].tocsc(), b[free])
    settings = {"max_steps": 2000, "limit": np.full(SIDE**2, 1e-8), "expired": bool}
    plain, coarse = (
        conjugate_gradient(CPU, A.__matmul__, 0 * b, -b, free / 4, coarse=groups, **settings)
        for groups in (None, Aggregates(CPU, A))
    )
    assert coarse.end == CGEnd.CONVERGED and coarse.steps < 0.6 * plain.steps
    np.testing.assert_allclose(coarse.x, expected, atol=1e-5)
    np.testing.assert_allclose(coarse.residual, A @ coarse.x - b, atol=1e-8)


@pytest.mark.parametrize("A", [abs(mesh(20)), sp.identity(50, format="csr"), sp.csr_matrix((50, 50))])
def test_a_matrix_that_is_no_laplacian_gets_none(A):
    assert not Aggregates(CPU, A).pays_after(np.inf)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_obstacle_problem_is_solved_with_them(device, monkeypatch, dtype):
    monkeypatch.setattr(aggregates, "_PATIENCE", -1)
    A, b = mesh(40), np.full(1600, -1 / 256)
    lower = (np.sin(np.arange(1600) / 200) / 8 - 0.3).astype(dtype)
    result = device.qp(A.astype(dtype), b.astype(dtype), lower=device.array(lower), kind="sparse")
    assert violation(A @ result.x - b, result.x, lower=lower).max() < (1e-8 if dtype == np.float64 else 1e-6)
    assert 0 < np.count_nonzero(result.x == lower) < 1600

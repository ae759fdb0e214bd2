"""What Lu and Chen prove."""

import numpy as np
import pytest
from support import lasso_objective, qp_objective, reference_qp, regression

from gcg_gpu import methods, solve_lasso, solve_qp
from gcg_gpu._backend import CPU, CGEnd
from gcg_gpu._inputs import as_operator
from gcg_gpu._inputs.checks import as_penalty
from gcg_gpu._losses.duality_gap import paper_bounds
from gcg_gpu._prepared.lasso_model import LassoModel, Observations
from gcg_gpu._prepared.qp import QPModel
from gcg_gpu._problem import Limits, Problem, Run, Stop, Tolerance
from gcg_gpu.methods import _tpcg
from gcg_gpu.methods._face_product import FaceProduct
from gcg_gpu.methods._npg import NonmonotoneSteps
from gcg_gpu.methods._release import release


def start_run(A, b, tau, x, lower=None, upper=None):
    problem = Problem(QPModel(as_operator(A, "A"), b).loss, as_penalty(tau, lower, upper, len(b), CPU))
    return Run(problem, problem.evaluate(x), Limits(100), Tolerance(1e-9))


def random_run(seed, rank=8, upper=None):
    X, y = regression(rank, 8, seed)
    x = np.random.default_rng(seed).choice([-1.0, 0.0, 0.5], 8)
    return X.T @ X, X.T @ y, start_run(X.T @ X, X.T @ y, 0.7, x, upper=upper)


def test_subgradient_is_equation_1_6():
    A, b, run = random_run(0)
    x = run.start.x
    g = A @ x - b
    expected = np.where(x != 0, g + 0.7 * np.sign(x), np.minimum(g + 0.7, np.maximum(0, g - 0.7)))
    np.testing.assert_allclose(run.start.v, expected, atol=1e-13)


@pytest.mark.parametrize("upper", [None, 0.6])
@pytest.mark.parametrize("rank", [3, 20])
@pytest.mark.parametrize("seed", range(8))
def test_tpcg_keeps_to_its_face_and_its_step_bounds(seed, rank, upper, monkeypatch):
    A, b, run = random_run(seed, rank, upper)
    point, epsilon, calls = run.start, np.full(8, 1e-7), []
    face, tpcg1 = run.problem.face(point, release=True), _tpcg.tpcg1

    def checked_tpcg1(run, face, x, *rest):
        found = tpcg1(run, face, x, *rest)
        calls.append(found)
        assert (found.x[~face.free] == x[~face.free]).all()
        assert (found.x >= face.lower).all() and (found.x <= face.upper).all()
        assert qp_objective(A, b, 0.7, found.x) <= qp_objective(A, b, 0.7, x)
        assert found.steps <= np.linalg.matrix_rank(A[face.free][:, face.free]) + 1  # Theorem 3.1
        if found.end == CGEnd.BOUNDARY:
            assert ((found.x == face.lower) | (found.x == face.upper))[face.free].any()
        return found

    monkeypatch.setattr(_tpcg, "tpcg1", checked_tpcg1)
    y = _tpcg.tpcg2(run, face, point.x, point.gradient, epsilon)
    assert 1 <= len(calls) <= face.free.sum() + 1  # Theorem 3.2 (ii)
    assert np.abs(A @ y - b + face.slope)[face.inside(y).free].max(initial=0) <= 1e-7
    assert qp_objective(A, b, 0.7, y) < point.objective  # Theorem 3.2 (iii)


def test_release_is_the_exact_line_search():
    A, _, run = random_run(3)
    x = run.start.x
    projected = run.start.v * (x == 0)
    step = projected @ projected / (projected @ A @ projected)  # (3.17)
    np.testing.assert_allclose(release(run, run.start), x - step * projected, rtol=1e-12)


def test_cg_finds_the_ray_of_theorem_a2():
    run = start_run(np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 2]]), np.array([1.0, 0, 1]), 0, np.zeros(3))
    with pytest.raises(Stop) as stop:
        _tpcg.tpcg1(run, run.problem.face(run.start, True), run.start.x, run.start.gradient, np.zeros(3))
    np.testing.assert_allclose(stop.value.ray, [1, -1, 0], atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        "gcg1",
        "gcg2",
        methods.GCG2(eta=1e4),
        "gcg2v",
        methods.GCG2v(eta0=1e-3),
        "gcg3",
        methods.GCG4(rho=10, xi=0.5),
    ],
    ids=str,
)
@pytest.mark.parametrize("rank", [3, 12])
def test_gcg_ends_finitely_and_never_raises_f(method, rank, monkeypatch):
    accept, values = Run.accept, []
    monkeypatch.setattr(Run, "accept", lambda run, point: values.append(point.objective) or accept(run, point))
    for seed in range(6):
        values.clear()
        X, y = regression(rank, 5, seed)
        result = solve_qp(X.T @ X, X.T @ y, 0.3, method=method, tol=1e-12)
        assert result.converged and result.n_iter <= 2 ** (5 + 1)
        assert np.diff(values).max(initial=0) <= 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_lower_bounds_never_exceed_the_optimum(seed):
    X, y = regression(10, 14, seed)
    problem = Problem(LassoModel(as_operator(X, "X"), Observations(y)).loss, as_penalty(2.0, None, None, 14, CPU))
    least, best = reference_qp(X.T @ X, X.T @ y, 2.0) + y @ y / 2, solve_lasso(X, y, 2.0, tol=1e-12).x
    rng = np.random.default_rng(seed)
    for size in np.logspace(-9, 1, 30):
        x = best + size * rng.standard_normal(14) * (rng.random(14) < 0.3)
        point, F, g = problem.evaluate(x), lasso_objective(X, y, 2.0, x), X.T @ (X @ x - y)
        low1 = F - g @ x - 2 * np.abs(x).sum() + min(1 - np.abs(g).max() / 2, 0) * F  # (4.5)
        low2 = F * (1 - np.abs(point.v).max() / 2) - point.v @ x  # (4.10)
        assert F - np.array(paper_bounds(problem.penalty, point)) == pytest.approx([low1, low2])
        assert max(low1, low2) <= least + 1e-12
    assert max(paper_bounds(problem.penalty, problem.evaluate(best))) < 1e-9


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: methods.GCG4(xi=1), "xi"),
        (lambda: methods.GCG3(rho=1), "rho"),
        (lambda: methods.NPG(memory=-1), "memory"),
    ],
)
def test_parameters_are_checked(make, name):
    with pytest.raises(ValueError, match=name):
        make()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", ["gcg1", "gcg2v", "gcg4"])
def test_the_faces_columns_give_the_same_iterates_with_fewer_full_products(method, order, monkeypatch):
    X, y = regression(400, 3000, support=30)
    X, runs = np.asarray(X, order=order), []
    for _ in range(2):
        values = []
        options = {"method": method, "fit_intercept": True, "callback": lambda at: values.append(at.objective)}  # noqa: B023
        runs.append((solve_lasso(X, y, 120.0, tol=1e-4, **options).n_matvec, values))
        monkeypatch.setattr(FaceProduct, "_consider_a_copy", lambda self: None)
    (few, found), (many, expected) = runs
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert few < (0.9 if method == "gcg4" else 0.2) * many


def test_npg_and_iicg_take_their_published_steps():
    """Three of NPG's, and the first of iiCG's, which is of length 1/‖A‖."""
    A, b, run = random_run(1, rank=20)
    point, x, alpha, steps = run.start, run.start.x, A.diagonal().max(), NonmonotoneSteps(run, 5, 0.005)
    values = [qp_objective(A, b, 0.7, x)]

    def proximal(x, alpha):
        z = x - (A @ x - b) / alpha
        return np.sign(z) * np.maximum(np.abs(z) - 0.7 / alpha, 0)

    first = NonmonotoneSteps(run, 5, 0.005, norm := np.linalg.norm(A, 2)).step(point)
    np.testing.assert_allclose(first.x, proximal(x, norm), atol=1e-13)
    for _ in range(3):
        while qp_objective(A, b, 0.7, z := proximal(x, alpha)) > max(values) - 0.005 * alpha * (z - x) @ (z - x):
            alpha *= 2
        x, alpha, point = z, (z - x) @ A @ (z - x) / ((z - x) @ (z - x)), steps.step(point)
        values.append(qp_objective(A, b, 0.7, x))
        np.testing.assert_allclose(point.x, x, atol=1e-12)

"""The benchmark problems. Generated ones need no files; real ones are read from a folder of .npz files."""

from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist


class Lasso(NamedTuple):
    X: Any
    y: np.ndarray
    tau: float

    def objective(self, x: np.ndarray) -> float:
        r = self.y - self.X @ x
        return float(r @ r / 2 + self.tau * np.abs(x).sum())

    @property
    def tau_max(self) -> float:
        return float(np.abs(self.X.T @ self.y).max())


class ElasticNet(NamedTuple):
    X: Any
    y: np.ndarray
    tau: float
    ridge: float


class Box(NamedTuple):
    A: Any
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    const: float = 0.0

    def objective(self, x: np.ndarray) -> float:
        # In extended precision: on a beam, float64 loses the sixth digit to cancellation.
        x = np.clip(x, self.lower, self.upper).astype(np.longdouble)
        return float(x @ (self.A.astype(np.longdouble) @ x / 2 - self.b) + self.const)


def _relative(X: Any, y: np.ndarray, ratio: float) -> Lasso:
    X = X if sp.issparse(X) else np.asfortranarray(X)
    return Lasso(X, y, ratio * Lasso(X, y, 0).tau_max)


def paper(m: int, cap: float | None = None, power: int = 2, seed: int = 0) -> Lasso:
    """Lu and Chen's section 5: orthonormal rows, and for Table 2 columns scaled by min(i^power, cap)."""
    n, s, rng = m * 512 // 120, m // 6, np.random.default_rng(seed)
    X = np.linalg.qr(rng.standard_normal((n, m)))[0].T
    if cap is not None:
        X = X * np.minimum(np.arange(1.0, n + 1) ** power, cap)
    x = np.zeros(n)
    x[rng.choice(n, s, replace=False)] = rng.choice([-1.0, 1.0], s)
    return Lasso(np.asfortranarray(X), X @ x + 1e-5 * rng.standard_normal(m), 0.1 if cap is None else 1.0)


def correlated(m: int, n: int, rho: float, ratio: float, support: int = 200, noise: float = 1 / 3) -> Lasso:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, m))
    for j in range(1, n):
        X[j] = rho * X[j - 1] + np.sqrt(1 - rho**2) * X[j]
    signal = rng.standard_normal(support) @ X[rng.choice(n, support, replace=False)]
    return _relative(X.T, signal + noise * signal.std() * rng.standard_normal(m), ratio)


def elastic_net(m: int, n: int, l1_ratio: float, ratio: float) -> ElasticNet:
    """Mostly ridge, so that there are more nonzeros than rows."""
    X, y, _ = correlated(m, n, 0.7, ratio, support=n // 10, noise=0.3)
    problem = _relative(X, y / y.std(), ratio)
    return ElasticNet(*problem, ridge=problem.tau * (1 - l1_ratio) / l1_ratio)


def text(m: int, n: int, ratio: float) -> Lasso:
    """Labels of ±1 on unit tf-idf rows, with about 50 words each, drawn by Zipf's law."""
    rng, frequency = np.random.default_rng(0), 1 / (np.arange(n) + 10.0)
    rows = np.repeat(np.arange(m, dtype=np.int32), 1 + rng.lognormal(np.log(50), 0.6, m).astype(int))
    words = rng.choice(n, rows.size, p=frequency / frequency.sum()).astype(np.int32)
    X = sp.csr_matrix((np.ones(rows.size), (rows, words)), shape=(m, n))
    X.data = (1 + np.log(X.data)) * (1 + np.log((1 + m) / (1 + X.getnnz(axis=0))))[X.indices]
    X = (sp.diags(1 / sp.linalg.norm(X, axis=1)) @ X).tocsc()
    score = X[:, rng.choice(n // 10, 3000, replace=False)] @ rng.standard_normal(3000)
    score += score.std() / 2 * rng.standard_normal(m)
    return _relative(X, np.sign(score - np.median(score)), ratio)


def kernel_svm(n: int, features: int, C: float) -> Box:
    """The dual of an SVM with a Gaussian kernel and no bias."""
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((n, features))
    labels = np.sign(Z[:, 0] * Z[:, 1] + np.sin(2 * Z[:, 2]) + Z[:, 3] + 0.5 * rng.standard_normal(n))
    kernel = np.exp(-cdist(Z, Z, "sqeuclidean") / features)
    return Box(kernel * np.outer(labels, labels), np.ones(n), np.zeros(n), np.full(n, C))


def cube(side: int) -> Box:
    """As `grid`, in three dimensions."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    points = (1 + np.indices((side,) * 3).reshape(3, -1)) / (side + 1)
    bumps = np.prod(np.sin(np.pi * np.random.default_rng(0).uniform(1, 3, (3, 1)) * points), axis=0)
    A = sp.kronsum(sp.kronsum(line, line), line, format="csr")
    return Box(A, np.full(side**3, -10 / (side + 1) ** 2), 0.2 * bumps - 0.2, np.full(side**3, np.inf))


def _matrix(file: Any) -> Any:
    return sp.csc_matrix((file["data"].astype(float), file["indices"], file["indptr"]), shape=tuple(file["shape"]))


def real(data: Path, name: str, ratio: float, degree: int = 0) -> Lasso:
    file = np.load(data / f"{name}.npz")
    y = file["y"].astype(float)
    if "X" not in file:
        return _relative(_matrix(file), y - y.mean(), ratio)
    X = file["X"].astype(float)
    if not degree:
        deviation = X.std(axis=0)
        return _relative((X - X.mean(axis=0)) / np.where(deviation > 0, deviation, 1), y - y.mean(), ratio)
    X = X[:, np.ptp(X, axis=0) > 0]
    X = 2 * (X - X.min(axis=0)) / np.ptp(X, axis=0) - 1
    terms = (t for d in range(degree + 1) for t in combinations_with_replacement(range(X.shape[1]), d))
    return _relative(np.array([X[:, list(term)].prod(axis=1) for term in terms]).T, y, ratio)


def cutest(data: Path, name: str) -> Box:
    file = np.load(data / f"box_{name}.npz")
    return Box(_matrix(file), file["b"], file["lower"], file["upper"], float(file["const"]))


def beam(n: int = 1000, load: float = 10.0) -> Box:
    """A simply supported beam under its own weight, on a wavy floor: fourth differences."""
    t = np.arange(1, n + 1) / (n + 1)
    second = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))
    floor = -1e-3 * (1 + 0.5 * np.sin(4 * np.pi * t))
    return Box((second @ second).tocsc() * (n + 1.0) ** 3, np.full(n, -load / (n + 1)), floor, np.full(n, np.inf))


def grid(side: int) -> Box:
    """A membrane under load, over a bumpy obstacle: the five-point Laplacian."""
    t = np.arange(1, side + 1) / (side + 1)
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    obstacle = 0.3 * np.outer(np.sin(3.2 * t), np.sin(9.3 * t)).ravel() - 0.2
    return Box(
        sp.kronsum(line, line).tocsr(),
        np.full(side**2, -4 / (side + 1) ** 2),
        obstacle,
        np.full(side**2, np.inf),
    )


#: name -> (whether it needs the data folder, its maker)
LASSO_SUITE = {
    "table1": (False, lambda data: paper(1200)),
    "table2": (False, lambda data: paper(600, 1e6)),
    "table2-mild": (False, lambda data: paper(1200, 1e3)),
    "tecator": (True, lambda data: real(data, "tecator", 1e-5)),
    "cookie": (True, lambda data: real(data, "cookie", 1e-4)),
    "corn": (True, lambda data: real(data, "corn", 1e-4)),
    "riboflavin": (True, lambda data: real(data, "riboflavin", 1e-2)),
    "colon": (True, lambda data: real(data, "colon", 1e-2)),
    "bodyfat5": (True, lambda data: real(data, "bodyfat", 1e-4, 5)),
    "pyrim4": (True, lambda data: real(data, "pyrim", 1e-4, 4)),
    "abalone5": (True, lambda data: real(data, "abalone", 1e-4, 5)),
    "news20_basehock": (True, lambda data: real(data, "news20_basehock", 1e-2)),
    "sms_spam": (True, lambda data: real(data, "sms_spam", 2e-3)),
    "wide": (False, lambda data: correlated(2000, 20000, 0.9, 1e-2)),
    "tall": (False, lambda data: correlated(50000, 1000, 0.95, 1e-3)),
}

BOX_SUITE = {
    **{
        name: (True, lambda data, name=name: cutest(data, name))
        for name in ("OBSTCLAE", "TORSION1", "JNLBRNG1", "BIGGSB1")
    },
    "beam": (False, lambda data: beam()),
}

#: Others of the same kinds, to show that nothing is fitted to the suites.
OTHER_SUITE = {
    "news20_pcmac": (True, lambda data: real(data, "news20_pcmac", 5e-3)),
    "communities": (True, lambda data: real(data, "communities", 1e-3)),
    "communities2": (True, lambda data: real(data, "communities", 2e-3, 2)),
    "california4": (True, lambda data: real(data, "california", 1e-4, 4)),
    "independent": (False, lambda data: correlated(1000, 10000, 0.0, 5e-2, 50)),
    "tall-sparse-fit": (False, lambda data: correlated(20000, 2000, 0.5, 5e-2, 30)),
    "grid150": (False, lambda data: grid(150)),
    "beam400": (False, lambda data: beam(400, 1.0)),
}

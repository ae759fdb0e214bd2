"""What the generators are built from."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

Product = Callable[[np.ndarray], np.ndarray]


def linear_operator(shape: tuple[int, int], forward: Product, adjoint: Product) -> LinearOperator:
    return LinearOperator(shape, lambda v: forward(v.ravel()), lambda v: adjoint(v.ravel()), dtype=float)


def symmetric(n: int, product: Product) -> LinearOperator:
    return linear_operator((n, n), product, product)


def sparse_vector(rng: np.random.Generator, n: int, k: int) -> np.ndarray:
    x = np.zeros(n)
    x[rng.choice(n, k, replace=False)] = rng.standard_normal(k)
    return x


def noisy(rng: np.random.Generator, clean: np.ndarray, share: float) -> np.ndarray:
    return clean + share * clean.std() * rng.standard_normal(clean.shape)


def tau_max(X: Any, y: np.ndarray, intercept: bool = False) -> float:
    return float(np.abs(X.T @ (y - y.mean() * intercept)).max())


def differences(n: int, order: int = 1) -> Any:
    weights = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sp.diags(weights, range(order + 1), shape=(n - order, n), format="csr")


def phantom(rng: np.random.Generator, side: int) -> np.ndarray:
    """Overlapping ellipses on black."""
    u, v = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    image = np.zeros((side, side))
    for _ in range(12):
        (cu, cv), (ru, rv) = rng.uniform(-0.6, 0.6, 2), rng.uniform(0.05, 0.35, 2)
        image += rng.uniform(0.2, 0.6) * (((u - cu) / ru) ** 2 + ((v - cv) / rv) ** 2 < 1)
    return image


def correlated(rng: np.random.Generator, m: int, n: int, rho: float) -> np.ndarray:
    """Gaussian columns, each correlated by rho with the one before."""
    X = rng.standard_normal((n, m))
    for j in range(1, n):
        X[j] = rho * X[j - 1] + np.sqrt(1 - rho**2) * X[j]
    return X.T


def documents(rng: np.random.Generator, m: int, n: int, length: int) -> Any:
    """Unit tf-idf rows, with words drawn by Zipf's law."""
    frequency = 1 / (np.arange(n) + 10.0)
    rows = np.repeat(np.arange(m), 1 + rng.lognormal(np.log(length), 0.6, m).astype(int))
    words = rng.choice(n, rows.size, p=frequency / frequency.sum())
    X = sp.csr_matrix((np.ones(rows.size), (rows.astype(np.int32), words.astype(np.int32))), shape=(m, n))
    X.data = (1 + np.log(X.data)) * (1 + np.log((1 + m) / (1 + X.getnnz(axis=0))))[X.indices]
    return sp.diags(1 / sp.linalg.norm(X, axis=1)) @ X

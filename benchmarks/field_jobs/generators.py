"""The jobs. Each is seeded, and made of plain arrays, sparse matrices or SciPy operators."""

from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp

from .forms import LS, QP
from .parts import (
    correlated,
    differences,
    documents,
    linear_operator,
    noisy,
    phantom,
    sparse_vector,
    symmetric,
    tau_max,
)


def nnls_tall(m: int = 5000, n: int = 1000, seed: int = 0) -> LS:
    """Unmixing against a positive dense library."""
    rng = np.random.default_rng(seed)
    X = rng.random((m, n))
    return LS(X, noisy(rng, X @ np.abs(sparse_vector(rng, n, n // 3)), 0.1), lower=0.0)


def nnls_relaxometry(echoes: int = 2000, n: int = 300, noise: float = 0.01, seed: int = 0) -> LS:
    """A T2 spectrum from a multi-exponential decay: the kernel is singular to rounding."""
    rng = np.random.default_rng(seed)
    t2 = np.geomspace(1e-3, 3, n)
    X = np.exp(-np.linspace(0.01, 4, echoes)[:, None] / t2)
    peaks = np.array([np.exp(-0.5 * (np.log(t2 / centre) / 0.2) ** 2) for centre in (0.02, 0.08, 0.8)])
    y = noisy(rng, rng.dirichlet([2, 8, 1]) @ peaks @ X.T, noise)
    return LS(X, y, lower=0.0)


def nnls_sparse(m: int = 20_000, n: int = 5000, seed: int = 0) -> LS:
    """A sparse positive design, as in dose planning or transcript abundance."""
    rng = np.random.default_rng(seed)
    X = sp.random(m, n, 10 / n, format="csc", rng=rng)
    return LS(X, noisy(rng, X @ np.abs(sparse_vector(rng, n, n // 2)), 0.2), lower=0.0)


def bounded_ls(m: int = 2000, n: int = 500, condition: float = 1e4, seed: int = 0) -> LS:
    """A dense inverse problem with two-sided bounds."""
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.standard_normal((k, n)))[0] for k in (m, n))
    X = U * np.geomspace(1, 1 / condition, n) @ V.T
    return LS(X, noisy(rng, X @ rng.standard_normal(n), 0.01), lower=-1.0, upper=1.0)


def svm_kernel(n: int = 3000, features: int = 10, C: float = 10.0, seed: int = 0) -> QP:
    """The dual of an RBF SVM with no bias."""
    rng = np.random.default_rng(seed)
    Z = rng.standard_normal((n, features))
    label = np.sign(Z[:, 0] * Z[:, 1] + np.sin(2 * Z[:, 2]) + Z[:, 3] + 0.5 * rng.standard_normal(n))
    squares = (Z**2).sum(axis=1)
    K = np.exp((2 * Z @ Z.T - squares[:, None] - squares) / features)
    return QP((K + K.T) / 2 * np.outer(label, label), np.ones(n), lower=0.0, upper=C)


def _svm_dual(rng: np.random.Generator, Z: Any, C: float) -> QP:
    F = sp.diags(np.sign(noisy(rng, Z @ rng.standard_normal(Z.shape[1]), 0.3))) @ Z
    n, Ft = F.shape[0], F.T
    return QP(symmetric(n, lambda v: F @ (Ft @ v)), np.ones(n), lower=0.0, upper=C, F=F)


def svm_linear(n: int = 10_000, features: int = 100, C: float = 1.0, seed: int = 0) -> QP:
    """The dual of a linear SVM on dense rows: an operator of low rank. F's rows are label × sample."""
    rng = np.random.default_rng(seed)
    return _svm_dual(rng, rng.standard_normal((n, features)) / np.sqrt(features), C)


def svm_text(n: int = 20_000, words: int = 50_000, C: float = 1.0, seed: int = 0) -> QP:
    """The same on documents."""
    rng = np.random.default_rng(seed)
    return _svm_dual(rng, documents(rng, n, words, 50), C)


def analysis_dual(D: Any, y: np.ndarray, weight: float) -> QP:
    """The dual of ½‖u − y‖² + weight ‖Du‖₁. Then u = y − Dᵀx, and the optimum is minus the primal one."""
    return QP((D @ D.T).tocsr(), D @ y, lower=-weight, upper=weight, F=D)


def tv_1d(n: int = 100_000, weight: float = 20.0, seed: int = 0) -> QP:
    rng = np.random.default_rng(seed)
    y = np.cumsum(sparse_vector(rng, n, n // 1000)) + 0.5 * rng.standard_normal(n)
    return analysis_dual(differences(n), y, weight)


def tv_2d(side: int = 128, weight: float = 0.15, seed: int = 0) -> QP:
    """Anisotropic total variation: A is singular."""
    rng = np.random.default_rng(seed)
    y = phantom(rng, side).ravel() + 0.1 * rng.standard_normal(side**2)
    D, eye = differences(side), sp.eye(side)
    return analysis_dual(sp.vstack([sp.kron(D, eye), sp.kron(eye, D)], format="csr"), y, weight)


def trend_filter(n: int = 10_000, order: int = 2, weight: float = 5000.0, seed: int = 0) -> QP:
    """l1 trend filtering: A's condition number grows as n^(2·order)."""
    rng = np.random.default_rng(seed)
    trend = np.cumsum(np.cumsum(sparse_vector(rng, n, 20)))
    return analysis_dual(differences(n, order), 5 * trend / trend.std() + rng.standard_normal(n), weight)


def spike_deconvolution(n: int = 20_000, share: float = 0.01, seed: int = 0) -> LS:
    """Seismic reflectivity under a Ricker wavelet."""
    rng = np.random.default_rng(seed)
    t = (np.pi * 25 * 0.002 * np.arange(-40, 41)) ** 2
    convolve = partial(np.convolve, v=(1 - 2 * t) * np.exp(-t), mode="same")
    X = symmetric(n, convolve)
    y = noisy(rng, X @ sparse_vector(rng, n, n // 40), 0.05)
    return LS(X, y, share * tau_max(X, y))


def dct_cs(n: int = 65_536, seed: int = 0) -> LS:
    """A sparse signal from a quarter of its cosine coefficients."""
    rng = np.random.default_rng(seed)
    keep = sp.eye(n, format="csr")[np.sort(rng.choice(n, n // 4, replace=False))]
    X = linear_operator(
        keep.shape, lambda v: keep @ scipy.fft.dct(v, norm="ortho"), lambda r: scipy.fft.idct(keep.T @ r, norm="ortho")
    )
    y = noisy(rng, X @ sparse_vector(rng, n, n // 40), 0.01)
    return LS(X, y, 0.005 * tau_max(X, y))


def wavelet_cs(side: int = 128, seed: int = 0) -> LS:
    """MRI-like: an image's wavelet coefficients from 30% of its DCT, sampled densely at low frequencies."""
    import pywt

    rng = np.random.default_rng(seed)
    density = (4 + np.hypot(*np.mgrid[:side, :side]).ravel()) ** -1.5
    rows = rng.choice(side**2, int(0.3 * side**2), replace=False, p=density / density.sum())
    keep, basis = sp.eye(side**2, format="csr")[np.sort(rows)], {"wavelet": "db4", "mode": "periodization"}

    def analyse(image: np.ndarray) -> Any:
        return pywt.coeffs_to_array(pywt.wavedec2(image, level=3, **basis))

    image = phantom(rng, side)
    layout = analyse(image)[1]

    def forward(v: np.ndarray) -> Any:
        picture = pywt.waverec2(pywt.array_to_coeffs(v.reshape(side, side), layout, "wavedec2"), **basis)
        return keep @ scipy.fft.dctn(picture, norm="ortho").ravel()

    def adjoint(r: np.ndarray) -> Any:
        return analyse(scipy.fft.idctn((keep.T @ r).reshape(side, side), norm="ortho"))[0].ravel()

    y = keep @ scipy.fft.dctn(image, norm="ortho").ravel() + 0.01 * rng.standard_normal(rows.size)
    return LS(linear_operator(keep.shape, forward, adjoint), y, 0.01)


def deblur(side: int = 128, ridge: float = 1e-3, seed: int = 0) -> LS:
    """A non-negative image under a periodic Gaussian blur."""
    rng = np.random.default_rng(seed)
    gain = np.exp(-2 * (np.pi * 2.0) ** 2 * (scipy.fft.fftfreq(side)[:, None] ** 2 + scipy.fft.rfftfreq(side) ** 2))
    X = symmetric(side**2, lambda v: scipy.fft.irfft2(scipy.fft.rfft2(v.reshape(side, side)) * gain).ravel())
    y = X @ phantom(rng, side).ravel() + 0.01 * rng.standard_normal(side**2)
    return LS(X, y, ridge=ridge, lower=0.0)


def obstacle_3d(side: int = 40, seed: int = 0) -> QP:
    """A loaded membrane over a bumpy obstacle, on a cube."""
    rng = np.random.default_rng(seed)
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    points = (1 + np.indices((side,) * 3).reshape(3, -1)) / (side + 1)
    bumps = np.prod(np.sin(np.pi * rng.uniform(1, 3, (3, 1)) * points), axis=0)
    A = sp.kronsum(sp.kronsum(line, line), line, format="csr")
    return QP(A, np.full(side**3, -10 / (side + 1) ** 2), lower=0.2 * bumps - 0.2)


def permuted_mesh(n: int = 30_000, seed: int = 0) -> QP:
    """An obstacle problem with linear elements on a Delaunay mesh of a disc, with nodes in random order."""
    from scipy.spatial import Delaunay

    rng = np.random.default_rng(seed)
    k = rng.permutation(n)
    radius, angle = np.sqrt((k + 0.5) / n), k * np.pi * (3 - np.sqrt(5))
    points = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    cells = Delaunay(points).simplices
    edges = points[np.roll(cells, 1, axis=1)] - points[np.roll(cells, 2, axis=1)]
    area = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    local = edges @ edges.transpose(0, 2, 1) / (4 * area[:, None, None])
    A = sp.csr_matrix((local.ravel(), (np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel())))
    mass, inner = np.bincount(cells.ravel(), np.repeat(area / 3, 3)), radius < 0.98
    floor = 0.1 * np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1]) - 0.25
    return QP(A[inner][:, inner], -2 * mass[inner], lower=floor[inner])


def portfolio(n: int = 3000, factors: int = 30, long_only: bool = True, dense: bool = True, seed: int = 0) -> QP:
    """Mean-variance weights under a factor model, with position limits and no budget constraint."""
    rng = np.random.default_rng(seed)
    F = np.c_[0.16 * rng.normal(1, 0.3, n), 0.04 * rng.standard_normal((n, factors - 1))]
    d, returns = rng.uniform(0.15, 0.5, n) ** 2, 0.3 * F[:, 0] + 0.02 * rng.standard_normal(n)
    A = F @ F.T + np.diag(d) if dense else symmetric(n, lambda v: F @ (F.T @ v) + d * v)
    tau, lower = (0.0, 0.0) if long_only else (0.001, -0.02)
    return QP(A, returns / 5, tau, lower, 0.02, F=F, d=d)


def genotypes(m: int = 2000, n: int = 20_000, share: float = 0.05, seed: int = 0) -> LS:
    """int8 allele counts in blocks of 50 from eight founder haplotypes, so that many columns nearly repeat."""
    rng = np.random.default_rng(seed)
    X = np.empty((m, n), np.int8, order="F")
    for start in range(0, n, 50):
        founders = rng.random((8, 50)) < rng.uniform(0.1, 0.5, 50)
        copies = founders[rng.choice(8, (2, m), p=rng.dirichlet(np.ones(8)))] ^ (rng.random((2, m, 50)) < 0.001)
        X[:, start : start + 50] = copies.sum(axis=0)
    effects = sparse_vector(rng, n, 100)
    y = noisy(rng, X[:, effects != 0] @ effects[effects != 0], 1.0)
    return LS(X, y, share * tau_max(X, y, True), intercept=True)


def one_hot(m: int = 50_000, share: float = 1e-4, seed: int = 0) -> LS:
    """Every level of nested and repeated factors, with an intercept: exactly collinear."""
    rng = np.random.default_rng(seed)
    town, product, month = (2000 * rng.random(m) ** 2).astype(int), rng.zipf(1.3, m) % 1000, rng.integers(12, size=m)
    codes = [town, town // 20, town // 200, product, product // 50, month, month // 3, month]
    X = sp.hstack([sp.csr_matrix((np.ones(m), (np.arange(m), code))) for code in codes], format="csc")
    y = noisy(rng, X @ rng.standard_normal(X.shape[1]), 0.5)
    return LS(X, y, share * tau_max(X, y, True), intercept=True)


def elastic_net(m: int = 1000, n: int = 10_000, l1_ratio: float = 0.02, share: float = 0.05, seed: int = 0) -> LS:
    """Mostly ridge, so that there are thousands of nonzeros: more than there are rows."""
    rng = np.random.default_rng(seed)
    X = correlated(rng, m, n, 0.7)
    y = noisy(rng, X @ sparse_vector(rng, n, 1000), 0.3)
    y /= y.std()
    tau = share * tau_max(X, y)
    return LS(X, y, tau, ridge=tau * (1 - l1_ratio) / l1_ratio)


def text(m: int = 50_000, n: int = 200_000, share: float = 0.005, seed: int = 0) -> LS:
    """Regression of ±1 labels on documents, at a small penalty."""
    rng = np.random.default_rng(seed)
    X = documents(rng, m, n, 50).tocsc()
    score = noisy(rng, X @ np.r_[sparse_vector(rng, n // 10, 3000), np.zeros(n - n // 10)], 0.5)
    y = np.sign(score - np.median(score))
    return LS(X, y, share * tau_max(X, y))

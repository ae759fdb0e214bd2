"""Jobs of further kinds, which were written after the method had been tuned."""

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .forms import LS, QP
from .generators import analysis_dual
from .parts import differences, noisy, phantom, sparse_vector, symmetric, tau_max


def predictive_control(states: int = 20, inputs: int = 8, horizon: int = 60, seed: int = 0) -> QP:
    """Saturating inputs steer a lightly damped system to rest. The states are eliminated."""
    rng = np.random.default_rng(seed)
    step = 0.99 * np.linalg.qr(rng.standard_normal((states, states)))[0]
    powers = [np.linalg.matrix_power(step, k) for k in range(horizon + 1)]
    drive = rng.standard_normal((states, inputs))
    response = np.block([[powers[abs(t - s)] @ drive * (s <= t) for s in range(horizon)] for t in range(horizon)])
    drift = np.vstack(powers[1:]) @ (30 * rng.standard_normal(states))
    return QP(response.T @ response + 0.1 * np.eye(inputs * horizon), -response.T @ drift, lower=-0.3, upper=0.3)


def isotonic(n: int = 50_000, seed: int = 0) -> QP:
    """The dual of monotone regression."""
    D, rng = differences(n), np.random.default_rng(seed)
    return QP((D @ D.T).tocsr(), -(D @ noisy(rng, np.log1p(np.arange(n) / 100), 1.0)), lower=0.0)


def _incidence(tails: np.ndarray, heads: np.ndarray, nodes: int) -> sp.csr_matrix:
    pairs = np.unique(np.sort(np.c_[tails, heads][tails != heads], axis=1), axis=0)
    unit = sp.eye(nodes, format="csr")
    return unit[pairs[:, 0]] - unit[pairs[:, 1]]


def graph_tv(nodes: int = 5000, neighbours: int = 5, seed: int = 0) -> QP:
    """Denoising a signal on a graph of nearest neighbours in three dimensions."""
    rng = np.random.default_rng(seed)
    points = rng.random((nodes, 3))
    near = KDTree(points).query(points, neighbours + 1)[1]
    D = _incidence(np.repeat(np.arange(nodes), neighbours + 1), near.ravel(), nodes)
    return analysis_dual(D, noisy(rng, np.floor(3 * points[:, 0]) + (points[:, 1] > 0.5), 0.5), 0.3)


def local_pagerank(nodes: int = 200_000, teleport: float = 0.01, seed: int = 0) -> QP:
    """ℓ1-regularised PageRank from one node of a small world."""
    rng, tails = np.random.default_rng(seed), np.repeat(np.arange(nodes), 4)
    D = _incidence(tails, (tails + rng.zipf(1.5, tails.size) % nodes) % nodes, nodes)
    laplacian = D.T @ D
    root = sp.diags(laplacian.diagonal() ** -0.5)
    A = teleport * sp.eye(nodes) + (1 - teleport) / 2 * root @ laplacian @ root
    return QP(A.tocsr(), teleport * (np.arange(nodes) == 0), tau=1e-5 * teleport)


def tomography(side: int = 96, angles: int = 60, seed: int = 0) -> LS:
    """A non-negative image from few projections, with each pixel shared between its two nearest rays."""
    rng, rays = np.random.default_rng(seed), 2 * side
    (u, v), views = np.indices((side, side)).reshape(2, -1) - side / 2, []
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        share, ray = np.modf(u * np.cos(angle) + v * np.sin(angle) + side)
        places = np.r_[ray, ray + 1].astype(np.int32), np.tile(np.arange(side**2, dtype=np.int32), 2)
        views.append(sp.csr_matrix((np.r_[1 - share, share], places), shape=(rays, side**2)))
    X = sp.vstack(views, format="csr")
    return LS(X, noisy(rng, X @ phantom(rng, side).ravel(), 0.02), ridge=1.0, lower=0.0)


def rough_contact(side: int = 128, seed: int = 0) -> QP:
    """The pressure between a rough surface and an elastic half-space."""
    rng = np.random.default_rng(seed)
    wave = np.hypot(scipy.fft.fftfreq(side)[:, None], scipy.fft.rfftfreq(side)) + 1 / side
    height = scipy.fft.irfft2(scipy.fft.rfft2(rng.standard_normal((side, side))) * wave**-1.8).ravel()
    A = symmetric(side**2, lambda p: scipy.fft.irfft2(scipy.fft.rfft2(p.reshape(side, side)) / wave).ravel())
    return QP(A, (height - height.mean()) / height.std() + 0.5, lower=0.0)


def kernel_regression(n: int = 2000, seed: int = 0) -> QP:
    """The dual of support-vector regression with a Gaussian kernel."""
    rng = np.random.default_rng(seed)
    Z = rng.uniform(-2, 2, (n, 4))
    y = noisy(rng, np.sinc(Z[:, 0]) + Z[:, 1] * np.cos(Z[:, 2]), 0.2)
    return QP(np.exp(-cdist(Z, Z, "sqeuclidean") / 2), y, tau=0.1, lower=-3.0, upper=3.0)


def line_spectrum(m: int = 500, frequencies: int = 3000, seed: int = 0) -> LS:
    """Sinusoids on a fine grid, from samples at irregular times."""
    rng = np.random.default_rng(seed)
    phases = np.outer(rng.uniform(0, m, m), np.linspace(0.01, np.pi, frequencies))
    X = np.asfortranarray(np.hstack([np.cos(phases), np.sin(phases)]))
    y = noisy(rng, X @ sparse_vector(rng, 2 * frequencies, 30), 0.2)
    return LS(X, y, 0.02 * tau_max(X, y))


def raw_table(m: int = 20_000, n: int = 200, seed: int = 0) -> LS:
    """Skewed columns in unlike units, with common factors, as they come: in C order and not standardised."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-1, 2, n)
    X = np.exp(0.2 * rng.standard_normal((m, 8)) @ rng.standard_normal((8, n)) + 0.3 * rng.standard_normal((m, n)))
    y = noisy(rng, X @ sparse_vector(rng, n, 40), 0.5)
    return LS(X * units, y, 1e-4 * tau_max(X * units, y, True), intercept=True)


def baskets(m: int = 30_000, items: int = 8000, seed: int = 0) -> LS:
    """One item's purchases from the others', with a non-negative elastic net, as recommenders fit them."""
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(m, dtype=np.int32), 30)
    bought = (rng.integers(40, size=m)[rows] * rng.integers(3, size=rows.size) + rng.zipf(1.2, rows.size)) % items
    X = sp.csc_matrix((np.ones(rows.size), (rows, bought.astype(np.int32))), shape=(m, items)).sign()
    X, y = X[:, np.arange(items) != 20], X[:, 20].toarray().ravel()
    return LS(X, y, tau=1.0, ridge=10.0, lower=0.0)

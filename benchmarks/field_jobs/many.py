"""Jobs with many right-hand sides, one a column of y or b."""

from pathlib import Path

import numpy as np
import scipy.linalg

from .forms import LS, QP
from .parts import correlated, noisy, sparse_vector


def unmixing(data: Path, name: str, tau: float = 0.0, unit: float = 1.0) -> LS:
    """Pixels of a hyperspectral image, against a library of spectra."""
    with np.load(data / f"{name}.npz") as file:
        return LS(file["X"].astype(float), file["Y"].astype(float) / unit, tau, lower=0.0)


def voxels(echoes: int = 32, n: int = 60, count: int = 5000, seed: int = 0) -> LS:
    """A T2 spectrum for each voxel of a scan."""
    rng = np.random.default_rng(seed)
    t2 = np.geomspace(1e-3, 3, n)
    X = np.exp(-np.linspace(0.01, 0.32, echoes)[:, None] / t2)
    peaks = np.array([np.exp(-0.5 * (np.log(t2 / centre) / 0.2) ** 2) for centre in (0.02, 0.08, 0.8)])
    return LS(X, noisy(rng, rng.dirichlet([2, 8, 1], count) @ peaks @ X.T, 0.01).T, lower=0.0)


def coding(count: int = 2000, m: int = 64, atoms: int = 256, seed: int = 0) -> LS:
    """Unit signals against one dictionary."""
    rng = np.random.default_rng(seed)
    X = correlated(rng, m, atoms, 0.5)
    X /= np.linalg.norm(X, axis=0)
    Y = noisy(rng, np.array([sparse_vector(rng, atoms, 8) for _ in range(count)]) @ X.T, 0.2).T
    return LS(X, Y / np.linalg.norm(Y, axis=0), 0.05)


def targets(m: int = 500, n: int = 8000, count: int = 200, seed: int = 0) -> LS:
    """Several targets of one regression, each with columns of its own."""
    rng = np.random.default_rng(seed)
    X = correlated(rng, m, n, 0.7)
    Y = noisy(rng, np.array([sparse_vector(rng, n, 20) for _ in range(count)]) @ X.T, 0.3).T
    return LS(X, Y, 0.1 * float(np.median(np.abs(X.T @ Y).max(axis=0))))


def control_loop(horizon: int = 10, inputs: int = 2, steps: int = 200, seed: int = 0) -> QP:
    """Condensed predictive control of a chain of masses with saturating forces, for each step of the closed loop."""
    rng = np.random.default_rng(seed)
    masses, states = 2 * inputs, 4 * inputs
    flow = np.zeros((states + inputs,) * 2)
    flow[:masses, masses:states] = np.eye(masses)
    flow[masses:states, :masses] = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    flow[masses:states, states:] = np.eye(masses)[:, ::2]
    dynamics, forcing = np.hsplit(scipy.linalg.expm(0.2 * flow)[:states], [states])
    powers = [np.linalg.matrix_power(dynamics, k) for k in range(horizon + 1)]
    response = np.block([[powers[i - j] @ forcing * (j <= i) for j in range(horizon)] for i in range(horizon)])
    A, gain = response.T @ response + 0.01 * np.eye(horizon * inputs), -response.T @ np.vstack(powers[1:])
    factor, state, sides = scipy.linalg.cho_factor(A), 0.3 * rng.standard_normal(states), []
    for _ in range(steps):
        sides.append(gain @ state)
        force = np.clip(scipy.linalg.cho_solve(factor, sides[-1])[:inputs], -0.5, 0.5)  # a clipped controller
        state = dynamics @ state + forcing @ force + 0.06 * rng.standard_normal(states)
    return QP(A, np.array(sides).T, lower=-0.5, upper=0.5)

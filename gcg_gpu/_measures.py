"""How well each loss fits, on the host. η has one row a sample, and may have a column for each of several fits."""

import numpy as np
from scipy.special import expit, xlogy

from ._backend import Array

#: exp of this is near the largest float64.
_LARGEST_ETA = 700.0


def mean_of(loss: str, eta: Array) -> Array:
    with np.errstate(over="ignore"):
        return expit(eta) if loss == "logistic" else np.exp(eta) if loss == "poisson" else eta


def mean_deviance(loss: str, y: Array, eta: Array, weights: Array | None = None) -> Array:
    """For the squared loss, the mean squared error."""
    y = y if eta.ndim == 1 else y[:, None]
    if loss == "squared":
        deviances = (eta - y) ** 2
    elif loss == "logistic":
        losses = np.where(eta > 0, 1 - y, y) * np.abs(eta) + np.log1p(np.exp(-np.abs(eta)))
        deviances = 2 * (losses + xlogy(y, y) + xlogy(1 - y, 1 - y))
    else:
        excess = np.minimum(eta, _LARGEST_ETA - 100) - np.log(np.where(y > 0, y, 1.0))
        deviances = 2 * np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(excess))
    return deviances.mean(axis=0) if weights is None else weights @ deviances / weights.sum()


def null_deviance(loss: str, y: Array, weights: Array | None = None) -> float:
    """That of the best constant."""
    mean = np.average(y, weights=weights)
    with np.errstate(divide="ignore"):
        eta = np.log(mean / (1 - mean)) if loss == "logistic" else np.log(mean) if loss == "poisson" else mean
    return float(
        mean_deviance(
            loss, y, np.full(len(y), np.clip(eta, -_LARGEST_ETA, None) if loss != "squared" else eta), weights
        )
    )


def accuracy(y: Array, eta: Array, weights: Array | None = None) -> Array:
    """A y between 0 and 1 counts as that share of each class."""
    y = y if eta.ndim == 1 else y[:, None]
    return np.average(np.where(eta > 0, y, 1 - y), axis=0, weights=weights)


def area_under_roc(y: Array, eta: Array, weights: Array | None = None) -> Array:
    """The chance that a row of class 1 has a larger η than one of class 0, with ties as half. NaN with one class."""
    if eta.ndim == 2:
        return np.array([area_under_roc(y, column, weights) for column in eta.T])
    weights, ranks = np.ones(len(y)) if weights is None else weights, np.unique(eta, return_inverse=True)[1]
    ones, zeros = np.bincount(ranks, weights * y), np.bincount(ranks, weights * (1 - y))
    with np.errstate(invalid="ignore"):
        return ones @ (np.cumsum(zeros) - zeros / 2) / (ones.sum() * zeros.sum())

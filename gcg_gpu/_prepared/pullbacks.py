"""For each loss, how the optimality conditions depend on its data. `gradients` says what u is.

All arguments and answers are stacks, with one row a problem.
"""

from functools import cached_property
from typing import Any

from .._backend import Array
from .._operators import Operator

#: Lists of stacks P and Q, for the sum of each PᵀQ.
Factors = tuple[list[Array], list[Array]]


class Pullback:
    """`sides` and the other methods that bear an argument's name give L's gradient in that."""

    def matrix(self) -> Factors:
        raise NotImplementedError

    def sides(self) -> Array:
        raise NotImplementedError

    def gradients(self) -> Array:
        """Of the loss, at x."""
        raise NotImplementedError

    def curved(self) -> Array:
        """Hu."""
        raise NotImplementedError


class QuadraticPullback(Pullback):
    def __init__(self, A: Operator, bs: Array, xs: Array, us: Array) -> None:
        self._A, self._bs, self._xs, self._us = A, bs, xs, us

    def matrix(self) -> Factors:
        """The symmetric part of −u xᵀ."""
        half = self._us / -2
        return [half, self._xs], [self._xs, half]

    def sides(self) -> Array:
        return self._us

    def gradients(self) -> Array:
        return self._A.matmat(self._xs.T).T - self._bs

    def curved(self) -> Array:
        return self._A.matmat(self._us.T).T


class SquaresPullback(Pullback):
    """X and y are centred and weighted, by the `roots` of the weights."""

    def __init__(self, X: Operator, ys: Array, xs: Array, us: Array, roots: Array | None, ridge: float) -> None:
        self._X, self._ys, self._xs, self._us, self._roots, self._ridge = X, ys, xs, us, roots, ridge

    @cached_property
    def _residuals(self) -> Array:
        return self._ys - self._X.sparse_matmat(self._xs.T).T

    @cached_property
    def _moved(self) -> Array:
        return self._X.sparse_matmat(self._us.T).T

    def _weighted(self, stack: Array) -> Array:
        return stack if self._roots is None else stack * self._roots

    def matrix(self) -> Factors:
        return [self._weighted(self._residuals), -self.sides()], [self._us, self._xs]

    def sides(self) -> Array:
        return self._weighted(self._moved)

    def ridge(self) -> Any:
        return -(self._us * self._xs).sum()

    def gradients(self) -> Array:
        return self._ridge * self._xs - self._X.rmatmat(self._residuals.T).T

    def curved(self) -> Array:
        product = self._X.rmatmat(self._moved.T).T
        return product + self._ridge * self._us if self._ridge else product

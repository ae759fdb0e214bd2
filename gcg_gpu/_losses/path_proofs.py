"""Proving the points of a sweep together: from XᵀX where that is kept, or else with one pass over X."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import Any

import numpy as np

from .._backend import FEW, Array
from .._problem import Evaluation, Penalty, Proofs, ReducedHessian, Stages, Swept, Tolerance
from .duality_gap import Certifier, DualPoint, is_firm, squares_and_penalty
from .squared_error import SquaredError

#: A coefficient at 0 adds nothing to a gap while |zᵢ| is below this share of its penalty.
_FAR_FROM_ENTERING = 0.99
#: XᵀX gives ‖r‖² by cancellation, so it serves while the terms' squares are within this factor of that.
_MOST_CANCELLED = 1e5
#: To skip columns takes about this many launches, this long on the host, and this many passes over the residuals.
_SCREENING_LAUNCHES, _SCREENING_COST, _SCREENING_PASSES = 30, 1e6, 10


def prove_stages(loss: SquaredError, penalty: Penalty, stages: Stages, swept: Swept, tolerance: Tolerance) -> Proofs:
    sweep = _Sweep(loss, penalty, stages, tolerance)
    return sweep.prove_by_gram(swept) or sweep.prove_by_residuals(swept)


class _Sweep:
    """Stacks have one row a stage."""

    def __init__(self, loss: SquaredError, penalty: Penalty, stages: Stages, tolerance: Tolerance) -> None:
        self._loss, self._penalty, self._stages, self._tolerance = loss, penalty, stages, tolerance
        self._backend, self._xp = loss.backend, loss.backend.xp

    def prove_by_gram(self, swept: Swept) -> Proofs | None:
        """None if it is not at hand, or would lose digits that matter."""
        loss, gram, xs = self._loss, self._loss.gram.entries, swept.xs
        if gram is None or swept.reduced.index is not None:
            return None
        correlation = loss.gram.correlation
        z = correlation - xs @ gram
        squares = loss.y_norm**2 - ((correlation + z) * xs).sum(axis=1, keepdims=True)
        sizes = loss.y_norm + np.linalg.norm(xs * loss.uncentred_norms, axis=1, keepdims=True)
        least_tau = min(self._stages.multiples) * self._penalty.tau
        is_exact = (sizes**2 < _MOST_CANCELLED * squares).all()
        if not (is_exact and is_firm(least_tau, loss.eps * sizes.max() * loss.uncentred_norms).all()):
            return None
        norms = np.sqrt(squares)  # a gap asks no more of a residual, when that is its own dual point

        def evaluated_from(row: int) -> tuple[int, Evaluation]:
            return row, loss.evaluation(xs[row], norms[row], z[row])

        return self._proofs(None, xs, DualPoint(norms, z, sizes), evaluated_from)

    def prove_by_residuals(self, swept: Swept) -> Proofs:
        loss, xp, (reduced, xs, start, _) = self._loss, self._xp, swept
        fitted = reduced.operator.matmat(xs.T)
        outside = reduced.put(start, xp.zeros(reduced.size))
        has_outside = reduced.index is not None and bool(outside.any())
        residuals = (loss.y - loss.operator.matvec(outside) if has_outside else loss.y) - fitted.T

        anchors = self._anchors(len(xs))
        on_anchors = loss.operator.rmatmat((residuals if len(anchors) == len(xs) else residuals[anchors]).T).T
        matters = self._may_enter(residuals, anchors, on_anchors) | (start != 0)
        columns = xp.flatnonzero(reduced.put(matters, xp.ones(reduced.size, dtype=bool)))
        if len(anchors) == len(xs):
            z = on_anchors[:, columns]
        else:
            z = ReducedHessian(loss, columns).operator.rmatmat(residuals.T).T
        x = xp.zeros_like(z) + start[columns]
        x[:, xp.searchsorted(columns, reduced.indices)] = xs

        def evaluated_from(row: int) -> tuple[int, Evaluation]:
            place, row = next((place, anchor) for place, anchor in enumerate(anchors) if anchor >= row)
            return row, loss.evaluation(swept.whole(row), residuals[row], on_anchors[place])

        return self._proofs(columns, x, DualPoint(residuals, z), evaluated_from)

    def _anchors(self, count: int) -> list[int]:
        """The rows for which all of Xᵀr is computed."""
        operator, rates = self._loss.operator, self._backend.rates
        overhead = _SCREENING_COST + _SCREENING_LAUNCHES * rates.launch + operator.latency
        overhead += _SCREENING_PASSES * rates.dense_entry * count * operator.shape[0]
        if operator.cost * (count - FEW) / FEW < overhead or not operator.has_exact_norms:
            return list(range(count))
        return [round(place * (count - 1) / (FEW - 1)) for place in range(FEW)]

    def _may_enter(self, residuals: Array, anchors: list[int], on_anchors: Array) -> Array:
        """False for a column whose |z| is sure to stay below its penalty.

        Between two anchors, a residual is a mean of theirs and a small remainder, and its τ is the same mean of theirs.
        So its room below τ is at least the less of theirs, but for what the remainder can add.
        """
        xp, multiples, tau = self._xp, _FAR_FROM_ENTERING * np.array(self._stages.multiples), self._penalty.tau
        if len(anchors) == len(residuals):
            return xp.abs(on_anchors).max(axis=0) >= multiples.min() * tau
        reaches = []
        for first, last in pairwise(anchors):
            shares = (multiples[first] - multiples[first:last, None]) / (multiples[first] - multiples[last] or 1.0)
            mixing = np.hstack([np.eye(last - first), -shares])
            mixing[:, :1] -= 1 - shares
            remainders = self._backend.upload(mixing) @ residuals[first : last + 1]
            reaches.append(float(xp.einsum("ij,ij->i", remainders, remainders).max()) ** 0.5)
        beside = np.maximum([0.0, *reaches], [*reaches, 0.0])
        return self._backend.apply(_lacks_room, tau, self._loss.scale, *multiples[anchors], *beside, *on_anchors)

    def _proofs(
        self, columns: Array | None, x: Array, dual: DualPoint, evaluated_from: Callable[[int], tuple[int, Evaluation]]
    ) -> Proofs:
        """`x` and `dual.z` are on `columns`. θ is the residual."""
        loss, xp, upload, (multiples, ridge_multiples) = self._loss, self._xp, self._backend.upload, self._stages
        reduced = ReducedHessian(loss, columns)
        tau, ridge = upload(multiples)[:, None] * reduced.take(self._penalty.tau), reduced.ridge
        if ridge is not None and ridge_multiples is not None:
            ridge = upload(ridge_multiples)[:, None] * ridge
        x, theta, z = map(xp.ascontiguousarray, (x, dual.theta, dual.z))
        dual = dual._replace(theta=theta, z=z)
        squares, paid = self._backend.apply_to_rows(squares_and_penalty, theta, x, tau, ridge)
        objectives = squares / 2 + paid
        enough = self._tolerance.relative * objectives
        gaps = Certifier(loss, self._penalty, loss.eps, columns, ridge).gaps(tau, x, None, dual, enough)[0]
        return Proofs(objectives[:, 0], gaps[:, 0], evaluated_from)


def _lacks_room(xp: Any, tau: Array, norms: Array, *of_anchors: Any) -> Array:
    multiples, reaches, zs = (of_anchors[part * FEW : (part + 1) * FEW] for part in range(3))
    lacks = [
        xp.abs(z) + reach * norms >= multiple * tau for multiple, reach, z in zip(multiples, reaches, zs, strict=True)
    ]
    return reduce(or_, lacks)

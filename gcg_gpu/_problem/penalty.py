"""Σ τᵢ|xᵢ| with lower ≤ x ≤ upper, as one object.

A coordinate has up to three breakpoints: lower, 0 (if τᵢ > 0) and upper. It is held at one, or free in
an interval between two, where the penalty is linear.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Backend, Subgradient, clip, prox


class Face(NamedTuple):
    """The paper's J₀, J₋, J₊ and c, as whole vectors."""

    free: Array
    slope: Array
    lower: Array
    upper: Array
    backend: Backend

    def contains(self, x: Array) -> bool:
        return not self.backend.apply(_any_outside, x, self.lower, self.upper)

    def inside(self, x: Array) -> "Face":
        """This face without the coordinates that sit on its boundary."""
        return self._replace(free=self.backend.apply(_strictly_inside, self.free, x, self.lower, self.upper))

    def subset(self, index: Array | None) -> "Face":
        return self if index is None else Face._make((*self.backend.pick(index, *self[:-1]), self.backend))


@dataclass(frozen=True)
class Penalty:
    """τ is finite: an infinite one is stored as equal bounds."""

    backend: Backend
    tau: Array
    lower: Array
    upper: Array
    bounded: bool  # False only if every bound is infinite

    @cached_property
    def kinked(self) -> bool:
        return bool(self.tau.any())

    @property
    def terms(self) -> tuple[Array | None, Array | None, Array | None]:
        """τ and the bounds as the expressions below take them: None where they have no effect."""
        lower, upper = (self.lower, self.upper) if self.bounded else (None, None)
        return self.tau if self.kinked or not self.bounded else None, lower, upper

    def value(self, x: Array) -> Array:
        return self.tau @ self.backend.xp.abs(x)

    def clip(self, x: Array) -> Array:
        return self.backend.apply(clip, x, self.lower, self.upper) if self.bounded else x

    def origin(self) -> Array:
        """The feasible point nearest 0, where the penalty is least."""
        return self.clip(self.backend.xp.zeros_like(self.tau))

    def prox(self, x: Array, gradient: Array, step: float) -> Array:
        """A proximal gradient step."""
        return self.backend.apply(proximal_step, x, gradient, step, *self.terms)

    def subgradient(self, x: Array, gradient: Array, scale: Array) -> Subgradient:
        """The minimum-norm subgradient v of (1.6), the mask I₀(x), v's norms, and the value."""
        return self.backend.subgradient(x, gradient, self.tau, self.lower, self.upper, scale)

    def pressure(self, x: Array, gradient: Array) -> Array:
        """For a held coordinate, how steeply F falls when it leaves; negative where F would rise."""
        return self.backend.apply(pressure, x, gradient, *self.terms)

    def face(self, x: Array, v: Array, free: Array) -> Face:
        """(3.4) and (3.5): a coordinate at 0 takes the side that −v points to."""
        if not self.kinked:
            return Face(free, self.tau, self.lower, self.upper, self.backend)
        slope, lower, upper = self.backend.apply(_orthant, x, v, self.tau, self.lower, self.upper)
        return Face(free, slope, lower, upper, self.backend)

    def face_of(self, x: Array, v: Array, held: Array, release: bool) -> Face:
        """With `release`, the held coordinates that want to move are free too."""
        if not self.kinked:
            return self.face(x, v, self.backend.apply(_free, v, held, release))
        parts = self.backend.apply(_face, x, v, held, release, self.tau, self.lower, self.upper)
        return Face._make((*parts, self.backend))

    def times(self, factor: float) -> "Penalty":
        if factor == 1:
            return self
        return self.like(self.tau * factor, self.lower, self.upper) if factor else replace(self, tau=0 * self.tau)

    def subset(self, index: Array | None) -> "Penalty":
        return self if index is None else self.like(*self.backend.pick(index, self.tau, self.lower, self.upper))

    def like(self, tau: Array, lower: Array, upper: Array) -> "Penalty":
        """From a part or a multiple of this one. It counts as kinked if this one is, which saves a look."""
        penalty = Penalty(self.backend, tau, lower, upper, self.bounded)
        vars(penalty)["kinked"] = self.kinked
        return penalty

    def holding(self, mask: Array, x: Array | float) -> "Penalty":
        """The coordinates in `mask` fixed at x."""
        where = self.backend.xp.where
        return replace(self, lower=where(mask, x, self.lower), upper=where(mask, x, self.upper), bounded=True)

    def in_float32(self) -> "Penalty | None":
        """With bounds rounded inward. None if an interval holds no float32 number."""
        xp = self.backend.xp
        lower, upper = self.lower.astype(np.float32), self.upper.astype(np.float32)
        if self.bounded:
            lower = xp.where(lower < self.lower, xp.nextafter(lower, np.float32(np.inf)), lower)
            upper = xp.where(upper > self.upper, xp.nextafter(upper, np.float32(-np.inf)), upper)
            if bool((lower > upper).any()):
                return None
        tau = xp.minimum(self.tau, 1e30).astype(np.float32)  # far above any gradient that float32 is used for
        return replace(self, tau=tau, lower=lower, upper=upper)


# Expressions for `Backend.apply`


def proximal_step(xp: Any, x: Array, gradient: Array, step: float, *terms: Array | None) -> Array:
    return prox(xp, x - step * gradient, step, *terms)


def pressure(xp: Any, x: Array, gradient: Array, tau: Array | None, lower: Array | None, upper: Array | None) -> Array:
    if lower is None:
        return xp.abs(gradient) - tau
    middle = gradient if tau is None else gradient + tau * xp.sign(x)
    steepest = xp.maximum(xp.where(x > lower, middle, -xp.inf), xp.where(x < upper, -middle, -xp.inf))
    return steepest if tau is None else steepest - tau * (x == 0)


def _orthant(xp: Any, x: Array, v: Array, tau: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    slope = tau * xp.sign(xp.where(x == 0, -v, x))
    return slope, xp.where(slope > 0, xp.maximum(lower, 0), lower), xp.where(slope < 0, xp.minimum(upper, 0), upper)


def _free(xp: Any, v: Array, held: Array, release: bool) -> Array:
    return ~held | (v != 0) if release else ~held


def _face(xp: Any, x: Array, v: Array, held: Array, release: bool, *terms: Array) -> tuple[Array, ...]:
    return _free(xp, v, held, release), *_orthant(xp, x, v, *terms)


def _any_outside(xp: Any, x: Array, lower: Array, upper: Array) -> Any:
    return ((x < lower) | (x > upper)).any()


def _strictly_inside(xp: Any, free: Array, x: Array, lower: Array, upper: Array) -> Array:
    return free & (x > lower) & (x < upper)

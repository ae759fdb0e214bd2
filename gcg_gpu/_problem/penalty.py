"""Σ τᵢ|xᵢ| with lower ≤ x ≤ upper, as one object.

A coordinate has up to three breakpoints: lower, 0 (if τᵢ > 0) and upper. It is held at one, or free in
an interval between two, where the penalty is linear.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Backend, Norms


class Face(NamedTuple):
    """The paper's J₀, J₋, J₊ and c, as whole vectors."""

    free: Array
    slope: Array
    lower: Array
    upper: Array

    def contains(self, x: Array) -> bool:
        return not bool(((x < self.lower) | (x > self.upper)).any())

    def inside(self, x: Array) -> "Face":
        """This face without the coordinates that sit on its boundary."""
        return self._replace(free=self.free & (x > self.lower) & (x < self.upper))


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

    def value(self, x: Array) -> Array:
        return self.tau @ self.backend.xp.abs(x)

    def clip(self, x: Array) -> Array:
        xp = self.backend.xp
        return xp.minimum(xp.maximum(x, self.lower), self.upper) if self.bounded else x

    def origin(self) -> Array:
        """The feasible point nearest 0, where the penalty is least."""
        return self.clip(self.backend.xp.zeros_like(self.tau))

    def prox(self, z: Array, step: Any) -> Array:
        xp, threshold = self.backend.xp, step * self.tau
        return self.clip(z - xp.minimum(xp.maximum(z, -threshold), threshold))

    def subgradient(self, x: Array, gradient: Array, scale: Array) -> tuple[Array, Array, Norms]:
        """The minimum-norm subgradient v of (1.6), the mask I₀(x), and v's norms."""
        return self.backend.subgradient(x, gradient, self.tau, self.lower, self.upper, scale)

    def pressure(self, x: Array, gradient: Array) -> Array:
        """For a held coordinate, how steeply F falls when it leaves; negative where F would rise."""
        xp = self.backend.xp
        if not self.bounded:
            return xp.abs(gradient) - self.tau
        middle, kink = (gradient + self.tau * xp.sign(x), self.tau * (x == 0)) if self.kinked else (gradient, 0)
        down, up = xp.where(x > self.lower, middle, -xp.inf), xp.where(x < self.upper, -middle, -xp.inf)
        return xp.maximum(down, up) - kink

    def face(self, x: Array, v: Array, free: Array) -> Face:
        """(3.4) and (3.5): a coordinate at 0 takes the side that −v points to."""
        xp = self.backend.xp
        if not self.kinked:
            return Face(free, self.tau, self.lower, self.upper)
        slope = self.tau * xp.sign(xp.where(x == 0, -v, x))
        lower = xp.where(slope > 0, xp.maximum(self.lower, 0), self.lower)
        upper = xp.where(slope < 0, xp.minimum(self.upper, 0), self.upper)
        return Face(free, slope, lower, upper)

    def times(self, factor: float) -> "Penalty":
        return self if factor == 1 else Penalty(self.backend, self.tau * factor, self.lower, self.upper, self.bounded)

    def subset(self, index: Array | None) -> "Penalty":
        if index is None:
            return self
        return Penalty(self.backend, self.tau[index], self.lower[index], self.upper[index], self.bounded)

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

"""The face loop: an active-set solve of a dense block, on the host. `loop.h` is its twin.

A round releases the worst violators and minimises on the face. The face's Cholesky factor L is an exact
preconditioner, so TPCG1 is a single step. A coordinate that reaches a breakpoint is dropped, and the step
goes on along the smaller face, as in TPCG2. L is extended and rotated, never computed anew, and is kept
from one call to the next. w = L⁻¹(gradient on the face) is rotated with it.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack, qr_delete

SOLVED, UNFINISHED, INDEFINITE, FULL = range(4)
_EPS = float(np.finfo(np.float64).eps)
#: The drops on one face may take this many budgets, since going on with them in a new call is dear.
_BUDGETS_A_FACE = 10
#: A round frees up to half as many coordinates as the face has, or a few: more than in C, where rounds cost less.
_FEW_RELEASES = 10
#: They may pass the rank by this many, and one more.
BEYOND_RANK = 10
#: The interpreter's share of a step, in entries touched.
_WORK_A_CALL = 1e5


def face_loop(
    gram: np.ndarray,
    factor: np.ndarray,
    face: np.ndarray,
    size: int,
    vectors: np.ndarray,
    shift: float,
    floor: float,
    slack: float,
    rank: int,
    max_rounds: int,
    budget: float,
) -> tuple[int, int, int]:
    """Returns the status, the new size of the face, and the rounds done. Arrays change in place.

    Args:
        gram: The Hessian block, in the first k rows and columns.
        factor: Lᵀ in its first `size` rows and columns, for the face's block plus shift·scale² on the diagonal.
        face: The coordinates of the factor, in its first `size` entries.
        vectors: 6 × k: x, its gradient, τ, lower, upper and scale.
        floor, slack: A subgradient within floor·scale + slack·τ counts as 0.
        rank: Releases stop about here, since a larger face is singular.
        budget: The work, in entries touched, after which it returns UNFINISHED so that a clock can be read.
    """
    loop = _Loop(gram, factor[:size, :size], face[:size].copy(), len(face), vectors, shift)
    status, rounds = loop.run(floor, slack, rank, max_rounds, budget)
    size = len(loop.face)
    face[:size], factor[:size, :size] = loop.face, loop.root
    return status, size, rounds


def each_problem(
    grams: np.ndarray,
    terms: np.ndarray,
    xs: np.ndarray,
    vectors: np.ndarray,
    floors: np.ndarray | None,
    ends: np.ndarray,
    first: int,
    capacity: int,
    shift: float,
    slack: float,
    rank: int,
    may_follow: bool,
    budget: float,
) -> int:
    """Problems from `first` on, one a row, until `budget` is spent. Returns the next. `each.h` is its twin.

    Args:
        grams, terms: The block, and τ, lower, upper and scale, each flat: one row for all problems, or one for each.
        xs, vectors: With `floors`, starts, which are minimised from, and their gradients, which are used up.
            With none, each vector is replaced by the solution of its x's face for it, which is 0 on held coordinates.
        ends: How each ended.
        may_follow: Allows a start from the answer before, which this form never takes.
    """
    k, work = xs.shape[1], 0.0
    root, face = np.empty((0, 0)), np.empty(0, dtype=np.int64)
    for row in range(first, len(xs)):
        if work > budget:
            return row
        own = row % len(grams)
        state = np.vstack([xs[row], vectors[row], terms[own].reshape(4, k)])
        loop = _Loop(grams[own].reshape(k, k), root, face, capacity, state, shift)
        if floors is None:
            ends[row] = loop.match_face_to_x()
            vectors[row] = loop.solve_on_face() if ends[row] == SOLVED else 0
        else:
            ends[row] = loop.run(floors[row], slack, rank, most_rounds(k), budget)[0]
            xs[row] = loop.x
        root, face = (loop.root, loop.face) if len(grams) == 1 and ends[row] == SOLVED else (root[:0, :0], face[:0])
        work += loop.work + _WORK_A_CALL
    return len(xs)


def most_rounds(k: int) -> int:
    """Far more than a block of this order needs, unless rounding makes it cycle."""
    return 50 + 5 * k


class _Loop:
    def __init__(
        self,
        gram: np.ndarray,
        root: np.ndarray,
        face: np.ndarray,
        capacity: int,
        vectors: np.ndarray,
        shift: float,
    ) -> None:
        self.x, self.g, self.tau, self.lower, self.upper, self.scale = vectors
        self.gram = gram[: len(self.x), : len(self.x)]
        self.root, self.face = np.asfortranarray(np.triu(root)), face  # root is Lᵀ
        self.capacity, self.shift, self.work = capacity, shift, 0.0
        self.slope = self.tau * np.sign(self.x)
        self.w, self.is_cut = np.zeros(len(face)), False

    def append(self, new: np.ndarray) -> bool:
        """Extend the factor. True if that is not definite."""
        old, count = len(self.face), len(new)
        if count == 0:
            return False
        rows = self.gram[new]
        corner = rows[:, new] + np.diag(self.shift * self.scale[new] ** 2)
        root = np.zeros((old + count, old + count), order="F")
        if old:
            root[:old, :old] = self.root
            root[:old, old:] = side = blas.dtrsm(1.0, self.root, rows[:, self.face].T, trans_a=1)
            corner = blas.dsyrk(-1.0, side, 1.0, corner, trans=1)
        root[old:, old:], info = lapack.dpotrf(corner)
        self.root, self.face = root, np.concatenate([self.face, new])
        self.work += count * (old + count) ** 2 / 20
        return info != 0

    def drop(self, places: np.ndarray) -> None:
        """Take places out of the face. Rotations restore the triangle, and carry w along as a last column."""
        if len(places) == 0:
            return
        first, n = places[0], len(self.face)
        tail = np.empty((n - first, n - first + 1), order="F")
        tail[:, :-1], tail[:, -1] = self.root[first:, first:], self.w[first:]
        unused = np.eye(n - first, order="F")
        for place in places[::-1]:
            _, tail = qr_delete(unused, tail, place - first, which="col", overwrite_qr=True, check_finite=False)
        keep = np.ones(n, dtype=bool)
        keep[places] = False
        size = n - len(places)
        root = np.zeros((size, size), order="F")
        root[:first], root[first:, first:] = self.root[:first, keep], tail[: size - first, :-1]
        self.w = np.concatenate([self.w[:first], tail[: size - first, -1]])
        self.root, self.face = root, self.face[keep]
        self.work += 4 * n * n

    def direction(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The Newton direction from place `first` on, and the end of each interval that lies ahead."""
        d = blas.dtrsv(self.root[first:, first:], -self.w[first:])
        face = self.face[first:]
        slope, lower, upper = self.slope[face], self.lower[face], self.upper[face]
        ends = np.where(d > 0, upper, lower)
        return d, np.where((slope * d < 0) & (ends * d > 0), 0.0, ends)

    def minimise_on_face(self, first: int, most_work: float) -> bool:
        """Returns whether any of the coordinates just released, from place `first` on, was kept.

        Past `most_work` it stops short of the minimiser.
        """
        if len(self.face) == 0:
            return False
        self.w = blas.dtrsv(self.root, (self.g + self.slope)[self.face], trans=1)
        while len(self.face) > first:  # those that would move the wrong way; at least one does not
            blocked = np.flatnonzero(self.direction(first)[1] == self.x[self.face[first:]])
            if len(blocked) == 0:
                break
            self.drop(first + blocked)
        kept, before = len(self.face) > first, self.x.copy()
        while len(self.face) and not self.is_cut:
            (d, ends), x = self.direction(0), self.x[self.face]
            room = np.divide(ends - x, d, out=np.full(len(d), np.inf), where=d != 0)
            step = min(1.0, room.min())
            x += step * d
            blocked = np.flatnonzero((room <= step) | (np.where(d > 0, x >= ends, x <= ends) & (d != 0)))
            x[blocked] = ends[blocked]
            self.x[self.face] = x
            if len(blocked) == 0:
                break
            self.w *= 1 - step
            self.drop(blocked)
            self.is_cut = self.work > most_work
        moved = np.flatnonzero(self.x != before)
        if len(moved):
            self.g += blas.dgemv(1.0, self.gram[moved].T, (self.x - before)[moved])
        self.work += len(self.x) * (len(self.face) + 20) + _WORK_A_CALL
        return kept

    def choose_releases(self, limit: np.ndarray, most: int) -> np.ndarray:
        x, tau = self.x, self.tau
        left, right = np.where(x > 0, tau, -tau), np.where(x < 0, -tau, tau)
        down, up = (self.g + left) * (x > self.lower), -(self.g + right) * (x < self.upper)
        pressure = np.maximum(down, up)
        pressure[self.face] = 0
        violators = np.flatnonzero(pressure > limit)
        new = violators[np.argsort(-pressure[violators] / self.scale[violators], kind="stable")[:most]]
        self.slope[new] = np.where(down > up, left, right)[new]
        return new

    def match_face_to_x(self) -> int:
        """Make the face that of x, keeping what the factor has of it. Returns SOLVED if that could be done."""
        free = (self.x > self.lower) & (self.x < self.upper) & ((self.x != 0) | (self.tau == 0))
        stale = np.flatnonzero(~free[self.face])
        if len(stale) > min(10 + len(self.face) // 20, len(self.face) // 3):
            self.root, self.face = self.root[:0, :0], self.face[:0]
        else:
            self.drop(stale)
        free[self.face] = False
        if len(self.face) + np.count_nonzero(free) > self.capacity:
            return FULL
        return INDEFINITE if self.append(np.flatnonzero(free)) else SOLVED

    def solve_on_face(self) -> np.ndarray:
        """For the right-hand side g. A second solve, for the residual, takes out the error that the shift makes."""
        solution, face = np.zeros(len(self.x)), self.face
        for _ in range(2 if len(face) else 0):
            solution[face] += lapack.dpotrs(self.root, self.g[face] - self.gram[face] @ solution)[0]
        return solution

    def run(self, floor: float, slack: float, rank: int, max_rounds: int, budget: float) -> tuple[int, int]:
        start, idle, rounds = self.x.copy(), 0, 0
        if (end := self.match_face_to_x()) != SOLVED:
            return end, 0
        most_work = _BUDGETS_A_FACE * budget
        self.minimise_on_face(len(self.face), most_work)
        if self.is_cut:
            return UNFINISHED, 0
        while rounds < max_rounds and (rounds == 0 or self.work < budget):
            first, travel = len(self.face), self.scale * (self.x - start)
            limit = (floor + 4 * _EPS * math.sqrt(blas.ddot(travel, travel))) * self.scale + slack * self.tau
            most = min(max(_FEW_RELEASES, first // 2), rank + BEYOND_RANK - first, self.capacity - first)
            new = self.choose_releases(limit, max(most, 1))
            if len(new) and first == self.capacity:
                return FULL, rounds
            if len(new) == 0 and (np.abs(self.g + self.slope) <= limit)[self.face].all():
                return SOLVED, rounds
            if self.append(new):
                return INDEFINITE, rounds
            idle = 0 if self.minimise_on_face(first, most_work) or self.is_cut else idle + 1
            if idle == 2:
                return SOLVED, rounds
            rounds += 1
        return UNFINISHED, rounds

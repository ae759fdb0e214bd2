"""The optimum of a tiny problem, by trying every face in exact arithmetic."""

from fractions import Fraction
from itertools import product
from math import inf, isfinite


def _solve(rows):
    """Gauss-Jordan elimination on [matrix | rhs]. None if the matrix is singular."""
    for j in range(len(rows)):
        pivot = next((i for i in range(j, len(rows)) if rows[i][j]), None)
        if pivot is None:
            return None
        rows[j], rows[pivot] = rows[pivot], rows[j]
        rows[j] = top = [value / rows[j][j] for value in rows[j]]
        rows = [
            row if i == j else [a - row[j] * b for a, b in zip(row, top, strict=True)] for i, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def least_value(A, b, tau, lower, upper):
    """The least value of ½xᵀAx − bᵀx + Σ τᵢ|xᵢ| in the box, for a semidefinite A; None if there is none.

    With 0 as a breakpoint of every coordinate, some optimum lies on a face whose block is regular. So if
    no such face has a point that meets the optimality conditions, the problem is unbounded.
    """
    n, A, b = len(b), [list(map(Fraction, row)) for row in A.tolist()], list(map(Fraction, b.tolist()))
    lower, upper = (
        [0 if t == inf else end for t, end in zip(tau, ends.tolist(), strict=True)] for ends in (lower, upper)
    )
    tau = [Fraction(0 if t == inf else t) for t in tau.tolist()]
    states = [
        [("held", Fraction(v)) for v in {low, 0, high} if isfinite(v) and low <= v <= high]
        + [("free", sign) for sign, room in ((1, high > 0), (-1, low < 0)) if room and low < high]
        for low, high in zip(lower, upper, strict=True)
    ]
    for face in product(*states):
        free = [i for i in range(n) if face[i][0] == "free"]
        x = [0 if state == "free" else value for state, value in face]
        rhs = [b[i] - tau[i] * face[i][1] - sum(A[i][j] * x[j] for j in range(n)) for i in free]
        values = _solve([[A[i][j] for j in free] + [value] for i, value in zip(free, rhs, strict=True)])
        if values is None:
            continue
        for i, value in zip(free, values, strict=True):
            x[i] = value
        g = [sum(A[i][j] * x[j] for j in range(n)) - b[i] for i in range(n)]
        if all(
            lower[i] <= x[i] <= upper[i]
            and (x[i] == upper[i] or g[i] + (tau[i] if x[i] >= 0 else -tau[i]) >= 0)
            and (x[i] == lower[i] or g[i] + (tau[i] if x[i] > 0 else -tau[i]) <= 0)
            for i in range(n)
        ):
            return sum(x[i] * (g[i] - b[i]) / 2 + tau[i] * abs(x[i]) for i in range(n))
    return None

"""A membrane, fixed at its edge, sags under its weight onto a dome: a sparse QP with a lower bound."""

import numpy as np
import scipy.sparse as sp

from gcg_gpu import solve_qp

side = 100
h = 1 / (side + 1)
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
u, v = np.meshgrid(*2 * [h * np.arange(1, side + 1)])
dome = (0.1 - 3 * ((u - 0.5) ** 2 + (v - 0.5) ** 2)).ravel()

result = solve_qp(sp.kronsum(line, line), np.full(side**2, -5 * h**2), lower=dome)
print(result, f"in contact at {np.mean(result.x == dome):.1%} of the grid", sep="\n")
assert result.converged

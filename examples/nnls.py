"""Non-negative least squares: which of 40 overlapping peaks make up a noisy signal?"""

import numpy as np

from gcg_gpu import solve_lasso

peaks = np.exp(-(((np.linspace(0, 1, 400)[:, None] - np.linspace(0, 1, 40)) / 0.03) ** 2))
signal = peaks[:, [8, 21, 23]] @ [1.0, 2.0, 0.5] + 0.01 * np.random.default_rng(0).standard_normal(400)

result = solve_lasso(peaks, signal, tau=0, lower=0)
found = np.flatnonzero(result.x > 0.1)
print(result, f"peaks {found} with heights {result.x[found].round(2)}", sep="\n")
assert found.tolist() == [8, 21, 23]

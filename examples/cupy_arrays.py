"""CuPy arrays in, CuPy arrays out. Without a usable GPU, the same lines run on NumPy."""

import numpy as np

from gcg_gpu import solve_lasso

try:
    import cupy as xp

    xp.zeros(1)
except (ImportError, RuntimeError):
    print("No usable GPU (`gcg-gpu info` says why), so this runs on NumPy.")
    xp = np

X = xp.asarray(np.random.default_rng(0).standard_normal((300, 3000), dtype=np.float32))
y = X[:, :10].sum(axis=1)

result = solve_lasso(X, y, tau=0.1 * float(xp.abs(X.T @ y).max()))
print(result, f"x is a {type(result.x).__module__} array", sep="\n")
assert result.converged and isinstance(result.x, xp.ndarray)

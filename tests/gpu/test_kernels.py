"""The CUDA kernels beside their twins, and their own check at first use."""

import numpy as np
import pytest
from support import assert_proven, wide_lasso

from gcg_gpu import solve_lasso
from gcg_gpu._backend import CPU, fused, gpu_backend, twins


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 257, 300_000])  # the last needs the grid-stride loop
def test_kernels_match_their_twins(device, dtype, n):
    backend, rng = gpu_backend() if device.on_gpu else CPU, np.random.default_rng(n)
    x, g = rng.integers(-2, 3, n).astype(dtype), rng.standard_normal(n).astype(dtype)
    host = [
        x,
        g,
        (rng.random(n) < 0.7).astype(dtype),
        np.full(n, -2, dtype),
        np.full(n, 2, dtype),
        np.ones(n, dtype),
    ]
    on_device = [backend.upload(array) for array in host]
    v, held, norms = backend.subgradient(*on_device)
    left = np.where(x > -2, g + np.where(x > 0, host[2], -host[2]), -np.inf)
    right = np.where(x < 2, g + np.where(x < 0, -host[2], host[2]), np.inf)
    np.testing.assert_allclose(backend.download(v), np.clip(0, left, right), atol=1e-6)
    np.testing.assert_array_equal(backend.download(held), (np.abs(x) == 2) | ((x == 0) & (host[2] > 0)))
    np.testing.assert_allclose(norms, twins.subgradient(np, *host)[2], rtol=1e-6)
    x, box = on_device[0] / 3, on_device[3:5]
    step = backend.step_to_boundary(x, on_device[1], *box)
    assert step == pytest.approx(((2 * np.sign(g) - host[0] / 3) / g).min(), rel=1e-6)
    assert np.abs(backend.download(backend.trial_point(x, on_device[1], step, *box))).max() == 2


@pytest.mark.parametrize(("old", "new"), [("beta * d[i]", "d[i]"), ("KERNEL cg_start(", "KERNEL cg_begin(")])
def test_a_wrong_kernel_warns_and_its_twin_takes_over(cupy, monkeypatch, old, new):
    source = fused.source
    monkeypatch.setattr(fused, "source", lambda dtype: source(dtype).replace(old, new))
    monkeypatch.setattr(gpu_backend(), "_kernels", {})
    with pytest.warns(UserWarning, match="kernels are not used"):
        result = solve_lasso(*wide_lasso(30, 90), device="cuda", method="gcg4")
    assert_proven(*wide_lasso(30, 90), result)

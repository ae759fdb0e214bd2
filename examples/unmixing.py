"""Abundance maps: each pixel of a made-up hyperspectral image is a nonnegative mix of a few spectra from a library.

Needs the extra `plot`.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import gcg_gpu

SIDE, BANDS, LIBRARY = 128, 120, 40
PRESENT = [3, 11, 22, 35]
rng = np.random.default_rng(0)

# Spectra are smooth, with dips. Four materials lie in patches that shade into each other.
wavelength = np.linspace(0, 1, BANDS)[:, None, None]
dips = np.exp(-(((wavelength - rng.random((LIBRARY, 6))) / rng.uniform(0.02, 0.1, (LIBRARY, 6))) ** 2))
library = np.prod(1 - 0.6 * rng.random((LIBRARY, 6)) * dips, axis=2)
patches = np.exp(70 * gaussian_filter(rng.standard_normal((len(PRESENT), SIDE, SIDE)), (0, 8, 8)))
truth = patches / patches.sum(axis=0)
pixels = library[:, PRESENT] @ truth.reshape(len(PRESENT), -1) + 0.01 * rng.standard_normal((BANDS, SIDE * SIDE))

batch = gcg_gpu.prepare_lasso(library, tau=0.0, lower=0).solve_many(pixels)
found = batch.coefs.T[PRESENT].reshape(truth.shape)
error = np.sqrt(np.mean((found - truth) ** 2))
print(f"{batch}\nroot mean square error of the abundances {error:.3f}")

figure = Figure((10, 5), layout="constrained")
grid = figure.subplots(2, len(PRESENT), subplot_kw={"xticks": [], "yticks": []})
for row, label, maps in zip(grid, ["true", "unmixed"], [truth, found], strict=True):
    row[0].set_ylabel(label)
    for axes, material, abundance in zip(row, PRESENT, maps, strict=True):
        image = axes.imshow(abundance, vmin=0, vmax=1)
        axes.set_title(f"spectrum {material}" if label == "true" else "")
figure.colorbar(image, ax=grid, label="abundance", shrink=0.8)
figure.savefig("unmixing.png", dpi=70)
assert set(batch.statuses) == {"optimal"} and error < 0.03

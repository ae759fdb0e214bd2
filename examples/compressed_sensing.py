"""Recover an image from a quarter of its pixels. The matrix is never formed. Needs the extra `plot`."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator

from gcg_gpu import solve_lasso

side = 128
u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
image = np.cos(14 * np.hypot(u - 0.2, v)) * np.exp(-2 * (u**2 + v**2)) + 0.5 * u
seen = np.random.default_rng(0).random(image.shape) < 0.25


def to_image(coefficients):
    return idctn(coefficients.reshape(image.shape), norm="ortho")


def adjoint(pixels):
    canvas = np.zeros(image.shape)
    canvas[seen] = pixels
    return dctn(canvas, norm="ortho").ravel()


X = LinearOperator((seen.sum(), image.size), lambda x: to_image(x)[seen], adjoint, dtype=float)
result = solve_lasso(X, image[seen], tau=0.005)
recovered = to_image(result.x)
error = np.linalg.norm(recovered - image) / np.linalg.norm(image)
print(result, f"relative error {error:.3f}", sep="\n")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
pictures = {"original": image, "measured": np.where(seen, image, np.nan), "recovered": recovered}
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, vmin=image.min(), vmax=image.max())
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("compressed_sensing.png")
assert result.converged and error < 0.05

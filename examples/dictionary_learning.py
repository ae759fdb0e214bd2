"""Learn a positive dictionary and its penalty by gradient descent through the lasso, so that it denoises small images.

Each made-up image is a few bars, with noise. Needs the extras `torch` and `plot`.
"""

import torch
from matplotlib.figure import Figure

import gcg_gpu

SIDE, ATOMS, STEPS = 8, 16, 300
torch.manual_seed(0)
lines, ones = torch.eye(SIDE), torch.ones(SIDE, 1)
bars = torch.hstack([torch.kron(lines, ones), torch.kron(ones, lines)]) / SIDE**0.5


def images(count):
    """Clean ones and noisy ones, each a column."""
    clean = bars @ ((torch.rand(2 * SIDE, count) < 0.15) * (1 + torch.rand(2 * SIDE, count)))
    return clean, clean + 0.2 * torch.randn_like(clean)


atoms, log_tau = torch.rand(SIDE**2, ATOMS, requires_grad=True), torch.tensor(-1.0, requires_grad=True)
optimiser, errors = torch.optim.Adam([atoms, log_tau], lr=0.1), []
for _ in range(STEPS):
    clean, noisy = images(256)
    dictionary = torch.nn.functional.normalize(atoms.exp(), dim=0)
    codes = gcg_gpu.torch.lasso(dictionary, noisy, log_tau.exp(), lower=0)
    error = (dictionary @ codes - clean).square().mean()
    optimiser.zero_grad()
    error.backward()
    optimiser.step()
    errors.append(error.item())

dictionary = dictionary.detach()
recovered = int(((bars.T @ dictionary).amax(dim=1) > 0.95).sum())
print(f"error {errors[0]:.4f} to {errors[-1]:.4f}; tau {log_tau.exp().item():.3f}; {recovered} of {ATOMS} bars found")

figure = Figure((10, 3), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[1, 2.2])
left.subplots().set(xlabel="step", ylabel="mean squared error", yscale="log")
left.axes[0].plot(errors)
right.suptitle("the learnt atoms")
for axes, atom in zip(right.subplots(2, ATOMS // 2).flat, dictionary.T, strict=True):
    axes.imshow(atom.reshape(SIDE, SIDE), cmap="gray")
    axes.set_axis_off()
figure.savefig("dictionary_learning.png", dpi=70)
assert recovered >= ATOMS - 2 and errors[-1] < errors[0] / 5

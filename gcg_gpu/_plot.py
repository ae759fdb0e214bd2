"""Pictures of a path and of a cross-validation, on matplotlib axes."""

from typing import Any

import numpy as np

from ._backend import as_native, to_host
from ._extras import require

_LABELLED = 8


def _axes(ax: Any) -> Any:
    return ax if ax is not None else require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def _penalty_axis(ax: Any, levels: np.ndarray, label: str) -> None:
    """Falling from left to right, as the path is solved."""
    ax.set(xlabel=label, xscale="log" if (levels > 0).all() else "linear")
    if not ax.xaxis_inverted():
        ax.invert_xaxis()


def draw_path(ax: Any, levels: Any, coefs: Any, names: Any, label: str) -> Any:
    """The largest coefficients get a colour and a name."""
    ax, levels, coefs = _axes(ax), to_host(as_native(levels, "taus")), to_host(as_native(coefs, "coefs"))
    names = [f"x{j}" for j in range(coefs.shape[1])] if names is None else list(names)
    order, size = np.argsort(levels), np.abs(coefs).max(axis=0)
    ranked = np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
    if len(ranked) > _LABELLED:
        ax.plot(levels[order], coefs[order][:, ranked[_LABELLED:1000]], color="0.75", linewidth=0.7)
    if len(ranked):
        lines = ax.plot(levels[order], coefs[order][:, ranked[:_LABELLED]])
        legend = ax.legend(lines, ["name"] * len(lines), fontsize="small", loc="best")
        for text, j in zip(legend.get_texts(), ranked, strict=False):
            # Set afterwards and never parsed: matplotlib hides names that start with _, and typesets $...$.
            text.set(text="".join(c if c.isprintable() else "?" for c in str(names[j]))[:40], parse_math=False)
    _penalty_axis(ax, levels, label)
    ax.set_ylabel("coefficient")
    return ax


def draw_validation(ax: Any, levels: np.ndarray, errors: np.ndarray, chosen: float, label: str) -> Any:
    """`errors` has one row a penalty and one column a fold."""
    ax, mean = _axes(ax), errors.mean(axis=1)
    spread = errors.std(axis=1, ddof=1) / np.sqrt(errors.shape[1]) if errors.shape[1] > 1 else 0
    ax.fill_between(levels, mean - spread, mean + spread, alpha=0.25, linewidth=0, label="± one standard error")
    ax.plot(levels, mean, label="mean over folds")
    ax.axvline(chosen, color="black", linestyle="--", linewidth=1, label=f"chosen: {chosen:.3g}")
    _penalty_axis(ax, levels, label)
    ax.set_ylabel("held-out mean squared error")
    ax.legend(fontsize="small")
    return ax

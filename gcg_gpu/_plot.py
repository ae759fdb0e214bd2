"""Pictures of a path and of a cross-validation, on matplotlib axes."""

from typing import Any

import numpy as np

from ._backend import on_host
from ._extras import require
from ._validation import Validation

_LABELLED = 7  # matplotlib's eighth colour is grey, like the unnamed lines
_COUNTS_SHOWN = 9
#: Legends stand outside the axes, where they cover no curve.
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0), "borderaxespad": 0, "frameon": False}
_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "borderaxespad": 0, "frameon": False, "ncols": 2}
_NAME_LENGTH = 24


def _axes(ax: Any) -> Any:
    return ax if ax is not None else require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def _penalty_axis(ax: Any, levels: np.ndarray, label: str) -> None:
    """Falling from left to right, as the path is solved."""
    ax.set(xlabel=label, xscale="log" if (levels > 0).all() else "linear")
    if not ax.xaxis_inverted():
        ax.invert_xaxis()


def draw_path(ax: Any, levels: Any, coefs: Any, names: Any, label: str, chosen: float | None = None) -> Any:
    """The largest coefficients get a colour and a name: first those at the `chosen` level, if there is one."""
    ax, levels, coefs = _axes(ax), on_host(levels, "taus"), on_host(coefs, "coefs")
    names = [f"x{j}" for j in range(coefs.shape[1])] if names is None else list(names)
    order, size = np.argsort(levels), np.abs(coefs).max(axis=0)
    chosen_size = size if chosen is None else np.abs(coefs[np.abs(levels - chosen).argmin()])
    ranked = np.lexsort((-size, -chosen_size))[: np.count_nonzero(size)]
    if len(ranked) > _LABELLED:
        ax.plot(levels[order], coefs[order][:, ranked[_LABELLED:1000]], color="0.75", linewidth=0.7)
    if len(ranked):
        lines = ax.plot(levels[order], coefs[order][:, ranked[:_LABELLED]])
        legend = ax.legend(lines, ["name"] * len(lines), fontsize="small", **_BESIDE)
        for text, j in zip(legend.get_texts(), ranked, strict=False):
            # Set afterwards and never parsed: matplotlib hides names that start with _, and typesets $...$.
            name = "".join(c if c.isprintable() else "?" for c in str(names[j])[: _NAME_LENGTH + 1])
            text.set(text=name if len(name) <= _NAME_LENGTH else name[: _NAME_LENGTH - 1] + "…", parse_math=False)
    _penalty_axis(ax, levels, label)
    ax.set_ylabel("coefficient")
    return ax


def draw_validation(ax: Any, curve: Validation, label: str, error: str = "mean squared error") -> Any:
    ax, levels, mean, spread = _axes(ax), curve.alphas, curve.means, curve.standard_errors
    ax.fill_between(levels, mean - spread, mean + spread, alpha=0.25, linewidth=0, label="± one standard error")
    ax.plot(levels, mean, label="mean over folds")
    for place, name, style in ((curve.best, "least error", "--"), (curve.within_one_error, "one standard error", ":")):
        count = "" if curve.nonzeros is None else f", {np.median(curve.nonzeros[place]):.0f} nonzeros"
        ax.axvline(
            levels[place], color="black", linestyle=style, linewidth=1, label=f"{name}: {levels[place]:.3g}{count}"
        )
    _penalty_axis(ax, levels, label)
    if curve.nonzeros is not None:
        places = np.unique(np.linspace(0, len(levels) - 1, _COUNTS_SHOWN).round().astype(int))
        top = ax.secondary_xaxis("top", xlabel="nonzero coefficients, median over folds")
        top.set_xticks(levels[places], [f"{count:.0f}" for count in np.median(curve.nonzeros[places], axis=1)])
        top.minorticks_off()
    ax.set_ylabel(f"held-out {error}")
    ax.legend(fontsize="small", **_BELOW)
    return ax

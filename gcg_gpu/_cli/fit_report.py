"""What `gcg-gpu lasso` tells of one fit: its record, its summary and its plot."""

import io
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .._measures import accuracy, area_under_roc, mean_deviance, null_deviance
from .._plot import draw_path, draw_validation
from .._prepared import Regression
from .._result import Result
from .files.common import listed
from .files.dataset import Dataset
from .files.writing import FORMAT_VERSION, write_whole
from .penalties import ALPHAS, Choice
from .shared import outcome, status_lines
from .terminal import printable

_SHOWN = 10
_MEASURES = {
    "rmse": "RMSE {:.4g}",
    "r2": "R2 {:.4f}",
    "deviance": "mean deviance {:.4g}",
    "d2": "D2 {:.4f}",
    "accuracy": "accuracy {:.4f}",
    "auc": "AUC {:.4f}",
}


def settings_of(choice: Choice, data: Dataset, arguments: Namespace) -> dict[str, Any]:
    """The part of a record that one target shares with several."""
    m, held_out = data.y.shape[0], None
    if choice.validation is not None:
        held_out = {"folds": choice.validation.errors.shape[1], "seed": arguments.seed, **(choice.measures or {})}
    return {
        "n_rows": m,
        "tau": m * choice.alpha,
        "alpha": choice.alpha,
        "l1_ratio": arguments.l1_ratio,
        "standardize": not arguments.no_standardize,
        "cross_validation": held_out,
        "indicators": data.indicators,
    }


def record_of(result: Result, data: Dataset, loss: str, eta: np.ndarray, settings: dict[str, Any]) -> dict[str, Any]:
    y = data.y.astype(np.float64)
    error, null = float(mean_deviance(loss, y, eta)), null_deviance(loss, y)
    explained = 1 - error / null if null > 0 else None
    of_loss: dict[str, Any] = {"rmse": math.sqrt(error), "r2": explained}
    if loss != "squared":
        of_loss = {"format_version": FORMAT_VERSION, "loss": loss, "deviance": error, "d2": explained}
    if loss == "logistic":
        of_loss |= {"classes": list(data.classes), "accuracy": accuracy(y, eta), "auc": area_under_roc(y, eta)}
    return {
        "kind": "lasso",
        **outcome(result),
        "target": data.target,
        **settings,
        **of_loss,
        "intercept": result.intercept or 0.0,
        "coefficients": dict(zip(data.names, result.x.tolist(), strict=True)),
        **({} if result.ray is None else {"ray": dict(zip(data.names, result.ray.tolist(), strict=True))}),
    }


def _measures(record: dict[str, Any]) -> str:
    return ", ".join(form.format(record[name]) for name, form in _MEASURES.items() if record.get(name) is not None)


def penalty_lines(settings: dict[str, Any]) -> list[str]:
    lines = [f"penalty     tau {settings['tau']:.4g} (alpha {settings['alpha']:.4g})"]
    if held_out := settings["cross_validation"]:
        lines[-1] += f", by {held_out['folds']}-fold cross-validation with seed {held_out['seed']}"
        lines.append(f"held-out    {_measures(held_out)}")
    return lines


def summary_of(result: Result, record: dict[str, Any], data: Dataset, deviations: np.ndarray) -> list[str]:
    x, count = result.x, int(np.count_nonzero(result.x))
    lines = [*status_lines(result), *penalty_lines(record)]
    target = f"{data.target} = {data.classes[1]}" if data.classes else data.target
    lines.append(f"fit         {_measures(record)} for {target} on {record['n_rows']} rows")
    if result.ray is not None:
        lines.append(
            f"separated   by {listed([data.names[j] for j in np.flatnonzero(result.ray)])}; give a penalty above 0"
        )
    lines.append(f"columns     {count} of {len(x)} chosen" + ", largest effect first" * (count > 1))
    ranked = np.argsort(-np.abs(x) * deviations, kind="stable")[: min(count, _SHOWN)]
    terms = [(printable(data.names[j])[:40], x[j]) for j in ranked]
    terms += [] if result.intercept is None else [("(intercept)", result.intercept)]
    width = max((len(name) for name, _ in terms), default=0)
    lines += [f"  {name:<{width}} {value:>12.6g}" for name, value in terms]
    if count > _SHOWN:
        lines.insert(len(lines) - (result.intercept is not None), f"  and {count - _SHOWN} more: see --json or --out")
    return [*lines, f"solved on   {result.device} in {result.time:.3g} s"]


def plot(file: str, regression: Regression, choice: Choice, mix: float, data: Dataset) -> None:
    alpha, largest, validation, _ = choice
    alphas = np.geomspace(largest or 1, min(alpha, largest / 10) or (largest or 1) / 1e3, ALPHAS)
    alphas = validation.alphas if validation else alphas
    figure = require("matplotlib.figure", "plot", "--plot").Figure(
        (11 if validation else 6.5, 4.5), layout="constrained"
    )
    axes = figure.subplots(1, 2 if validation else 1, squeeze=False)[0]
    draw_path(
        axes[0], alphas, regression.path(alphas, mix).coefs * regression.prepared.deviations(), data.names, "alpha"
    )
    axes[0].set_ylabel("coefficient × deviation of its column")
    if alpha > 0:
        axes[0].axvline(alpha, color="black", linestyle="--", linewidth=1)
    if validation:
        is_squared = regression.prepared.observations.loss == "squared"
        draw_validation(axes[1], validation, "alpha", "mean squared error" if is_squared else "mean deviance")
    figure.suptitle(printable(data.target)[:80], parse_math=False)
    figure.savefig(buffer := io.BytesIO(), format=Path(file).suffix[1:].lower(), dpi=110)
    write_whole(file, buffer.getvalue())

"""What `gcg-gpu lasso` tells of one fit: its record and its summary."""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from .._measures import accuracy, area_under_roc, mean_deviance, null_deviance
from .._result import Result
from .files.common import listed
from .files.dataset import Dataset
from .files.writing import FORMAT_VERSION, unlike
from .penalties import Choice
from .shared import outcome, status_lines
from .terminal import printable

INTERCEPT = "(intercept)"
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
    held_out = None
    if choice.validation is not None:
        held_out = {"folds": choice.validation.errors.shape[1], "seed": arguments.seed, "rule": arguments.rule or "min"}
        held_out |= choice.measures or {}
    return {
        "n_rows": data.y.shape[0],
        "tau": data.total_weight * choice.alpha,
        "alpha": choice.alpha,
        "l1_ratio": arguments.l1_ratio,
        "standardize": not arguments.no_standardize,
        "weights": None if data.weights is None else data.weights.name,
        "cross_validation": held_out,
        "indicators": data.indicators,
    }


def record_of(result: Result, data: Dataset, loss: str, eta: np.ndarray, settings: dict[str, Any]) -> dict[str, Any]:
    y, weights = data.y.astype(np.float64), data.sample_weight
    error, null = float(mean_deviance(loss, y, eta, weights)), null_deviance(loss, y, weights)
    explained = 1 - error / null if null > 0 else None
    of_loss: dict[str, Any] = {"rmse": math.sqrt(error), "r2": explained}
    if loss != "squared":
        of_loss = {"format_version": FORMAT_VERSION, "loss": loss, "deviance": error, "d2": explained}
    if loss == "logistic":
        of_loss["classes"] = list(data.classes)
        of_loss |= {"accuracy": accuracy(y, eta, weights), "auc": area_under_roc(y, eta, weights)}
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
        lines[-1] += ", rule 1se" * (held_out["rule"] == "1se")
        lines.append(f"held-out    {_measures(held_out)}")
    return lines


def summary_of(result: Result, record: dict[str, Any], data: Dataset, deviations: np.ndarray) -> list[str]:
    x, count = result.x, int(np.count_nonzero(result.x))
    lines = [*status_lines(result), *penalty_lines(record)]
    target = f"{data.target} = {data.classes[1]}" if data.classes else data.target
    weighted = "" if data.weights is None else f", weighted by {data.weights.name}"
    lines.append(f"fit         {_measures(record)} for {target} on {record['n_rows']} rows{weighted}")
    if result.ray is not None:
        lines.append(
            f"separated   by {listed([data.names[j] for j in np.flatnonzero(result.ray)])}; give a penalty above 0"
        )
    lines.append(
        f"columns     {count} of {len(x)} chosen" + ", largest effect (coefficient x deviation) first" * (count > 1)
    )
    effects = x * deviations
    ranked = np.argsort(-np.abs(effects), kind="stable")[: min(count, _SHOWN)]
    names = unlike([printable(data.names[j])[:40] for j in ranked], [INTERCEPT])
    terms = [(name, f"{x[j]:.6g}", f"{effects[j]:.4g}") for name, j in zip(names, ranked, strict=True)]
    terms = [("", "coefficient", "effect"), *terms] if terms else []
    terms += [] if result.intercept is None else [(INTERCEPT, f"{result.intercept:.6g}", "")]
    width = max((len(name) for name, _, _ in terms), default=0)
    lines += [f"  {name:<{width}} {value:>12} {effect:>10}".rstrip() for name, value, effect in terms]
    if count > _SHOWN:
        lines.insert(len(lines) - (result.intercept is not None), f"  and {count - _SHOWN} more: see --json or --out")
    return [*lines, f"solved on   {result.device} in {result.time:.3g} s"]

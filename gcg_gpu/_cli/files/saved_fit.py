"""A fit that `gcg-gpu lasso` saved as JSON, in any format version so far."""

import json
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.checks import LOSSES
from .common import InputError, Reading
from .decoding import whole_text
from .source import Source
from .writing import FORMAT_VERSION


class Fit(NamedTuple):
    """Each intercept and coefficient has an entry for each target."""

    intercepts: np.ndarray
    coefficients: dict[str, np.ndarray]
    indicators: dict[str, dict[str, str | None]]
    #: Their names, if it was fitted to several.
    targets: list[str]
    loss: str
    #: For the logistic loss: the labels behind 0 and 1.
    classes: list[Any]


def _is_finite(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def load_fit(path: str, note: Callable[[str], None]) -> Fit:
    cure = "save one with gcg-gpu lasso --out MODEL.json"
    try:
        saved = json.loads(whole_text(Source(path), Reading(note)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not a fit in JSON ({error}); {cure}") from None
    if not isinstance(saved, dict) or type(saved.get("format_version")) is not int:
        raise InputError(f"it has no format_version, so it is not a saved fit; {cure}")
    if saved["format_version"] > FORMAT_VERSION:
        raise InputError(f"its format_version {saved['format_version']} is from a newer gcg-gpu; upgrade this one")
    targets, intercepts, coefficients = _terms(saved)
    indicators = saved.get("indicators", {})
    if not (
        intercepts
        and all(map(_is_finite, chain(intercepts, *coefficients.values())))
        and isinstance(indicators, dict)
        and all(isinstance(levels, dict) for levels in indicators.values())
        and all(
            name is None or (isinstance(name, str) and name in coefficients)
            for levels in indicators.values()
            for name in levels.values()
        )
    ):
        raise InputError(f"it lacks the intercept, coefficients or indicators of a lasso fit; {cure}")
    if saved.get("status", "optimal") != "optimal":
        note(f"this fit ended as {saved['status']}")
    vectors = {name: np.array(values, dtype=float) for name, values in coefficients.items()}
    return Fit(np.array(intercepts, dtype=float), vectors, indicators, targets, *_loss_of(saved, cure))


def _loss_of(saved: dict[str, Any], cure: str) -> tuple[str, list[Any]]:
    """With its classes, if it has any."""
    loss, classes = saved.get("loss") if saved["format_version"] > 1 else "squared", saved.get("classes")
    if loss not in LOSSES:
        raise InputError(f"its loss is none of {', '.join(LOSSES)}; {cure}")
    if loss != "logistic":
        return loss, []
    if not (
        isinstance(classes, list)
        and len(classes) == 2
        and all(type(label) is str or _is_finite(label) for label in classes)
    ):
        raise InputError(f"it lacks the two classes of a logistic fit; {cure}")
    return loss, classes


def _terms(saved: dict[str, Any]) -> tuple[list[str], list[Any], dict[str, Any]]:
    """The targets' names, the intercepts, and each column's coefficients. There are no intercepts if it is no fit."""
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        if saved.get("kind") != "lasso_batch":
            return [], [saved["intercept"]], {name: [value] for name, value in saved["coefficients"].items()}
        if len(saved["targets"]) == len(saved["intercepts"]) == len(saved["coefs"]):
            by_name = zip(map(str, saved["names"]), zip(*saved["coefs"], strict=True), strict=True)
            return list(map(str, saved["targets"])), list(saved["intercepts"]), dict(by_name)
    return [], [], {}

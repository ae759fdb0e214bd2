"""The flags of `gcg-gpu lasso` that name coefficients: their bounds, and which go unpenalised."""

import math
from argparse import Namespace

import numpy as np

from .._prepared import PenaltyInput
from .files.common import InputError, name_key, shown
from .files.dataset import Dataset

#: The share of the elastic net's ridge that is left on an unpenalised coefficient. The proof divides by the ridge.
_LEAST_RIDGE_SHARE = 1e-9


def penalty_of(data: Dataset, arguments: Namespace) -> PenaltyInput:
    """Its τ holds the penalty's weights."""
    weights = None
    if arguments.unpenalised:
        weights = np.ones(len(data.names))
        for item in arguments.unpenalised:
            for name in [item] if item in data.names or item in data.indicators else item.split(","):
                weights[_places(name, data, "--unpenalised")] = 0
        if not weights.any():
            raise InputError("--unpenalised names every column; for a fit with no penalty, use --tau 0")
    lower = _bounds(arguments.lower, data, "--lower", -math.inf)
    upper = _bounds(arguments.upper, data, "--upper", math.inf)
    return PenaltyInput(1.0 if weights is None else weights, lower, upper)


def ridge_shares_of(penalty: PenaltyInput) -> np.ndarray | None:
    return np.maximum(penalty.tau, _LEAST_RIDGE_SHARE) if isinstance(penalty.tau, np.ndarray) else None


def _places(name: str, data: Dataset, flag: str) -> list[int]:
    """Of the coefficient with that name, forgiving case and spaces; or of all the indicators of a text column."""
    if name in data.names:
        return [data.names.index(name)]
    key = name_key(name)
    columns = [name] if name in data.indicators else [column for column in data.indicators if name_key(column) == key]
    made = {indicator for column in columns for indicator in data.indicators[column].values()}
    places = [j for j, known in enumerate(data.names) if known in made or name_key(known) == key]
    if not places:
        raise InputError(f"{flag}: there is no coefficient {shown(name)}")
    return places


def _bounds(given: list[str], data: Dataset, flag: str, default: float) -> np.ndarray | None:
    """VALUE bounds every coefficient, and COLUMN=VALUE one, whatever their order."""
    if not given:
        return None
    bounds = np.full(len(data.names), default)
    for item in sorted(given, key=lambda item: "=" in item):
        name, _, text = item.rpartition("=")
        places = _places(name, data, flag) if name else slice(None)
        try:
            bounds[places] = float(text)
        except ValueError:
            raise InputError(f"{flag}: {shown(text)} is not a number") from None
    return bounds

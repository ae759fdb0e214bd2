"""The penalty of `gcg-gpu lasso`: as it was given, or by cross-validation."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np

from .._path import geometric_grid
from .._prepared import Fold, Observations, Regression
from .._result import Status
from .._validation import HeldOut, Validation
from .files.common import InputError
from .files.dataset import Dataset
from .files.variables import column_of
from .terminal import Terminal

ALPHAS = 100
#: Of many targets, so many choose the penalty for all.
_TARGETS_VALIDATED = 20


class Choice(NamedTuple):
    alpha: float
    #: The least that zeroes every coefficient.
    largest: float
    validation: Validation | None = None
    #: The held-out measures at that alpha, by name.
    measures: dict[str, float] | None = None


def is_given(arguments: Namespace) -> bool:
    return any(level is not None for level in (arguments.alpha, arguments.tau, arguments.tau_ratio))


def choose(regression: Regression, data: Dataset, arguments: Namespace, terminal: Terminal) -> Choice:
    given = arguments.alpha if arguments.tau is None else arguments.tau / regression.prepared.total_weight()
    if given is not None and data.targets:  # with no plot to draw, the pass over Y is saved
        return Choice(given, np.nan)
    # Ridge alone has no penalty that zeroes every coefficient. A small mix gives a scale all the same.
    largest = regression.largest_alpha(max(arguments.l1_ratio, 1e-3), data.y if data.targets else None)
    if is_given(arguments):
        return Choice(arguments.tau_ratio * largest if given is None else given, largest)
    return _cross_validate(_validated_targets(regression, data, terminal), largest, arguments, terminal)


def _validated_targets(regression: Regression, data: Dataset, terminal: Terminal) -> list[Regression]:
    if not (count := len(data.targets)):
        return [regression]
    if count > _TARGETS_VALIDATED:
        terminal.note(f"the penalty for all {count} targets is chosen on {_TARGETS_VALIDATED} of them, evenly spaced")
    places = np.unique(np.linspace(0, count - 1, _TARGETS_VALIDATED).round().astype(int))
    return [regression.observing(y=column_of(data.y, place)) for place in places.tolist()]


def _cross_validate(targets: list[Regression], largest: float, arguments: Namespace, terminal: Terminal) -> Choice:
    """The largest alpha, if it was interrupted before one fold was done."""
    (m, n), observations = targets[0].shape, targets[0].prepared.observations
    folds = arguments.folds or max(2, min(5, m))
    if m < folds:
        raise InputError(f"{folds} folds need at least {folds} rows, and there are {m}; use --folds or --tau-ratio")
    # With more columns than rows, small penalties only interpolate. So they do where classes can be separated.
    tall_depth, wide_depth = (1e-6, 1e-3) if observations.loss == "squared" else (1e-4, 1e-3)
    depth = (tall_depth if m > n else wide_depth) * (1e-3 if arguments.l1_ratio < 1e-3 else 1)
    alphas, done, held_out = (largest or 1.0) * geometric_grid(ALPHAS, depth), 0, []

    def advance(iterations: list[int]) -> None:
        nonlocal done
        done += len(iterations)
        terminal.bar("cross-validating", done / (folds * ALPHAS * len(targets)))

    fold_of = _deal(observations, m, folds, arguments.seed)
    for fold in range(folds):
        rows = Fold(train=fold_of != fold, test=fold_of == fold)
        found = HeldOut.mean_of([target.held_out(rows, alphas, arguments.l1_ratio, advance) for target in targets])
        if terminal.interrupted:
            break
        held_out.append(found)
        for status in found.statuses - {Status.optimal}:
            terminal.note(f"some fits of the cross-validation ended as {status}")
    if not held_out:
        return Choice(largest, largest)
    validation = Validation.of(alphas, held_out)
    if validation.best == ALPHAS - 1:
        terminal.note(f"the least penalty tried, --tau-ratio {depth:g}, was the best; a smaller one may be better")
    return Choice(
        float(alphas[validation.best]), largest, validation, _measures(observations.loss, held_out, validation.best)
    )


def _deal(observations: Observations, m: int, folds: int, seed: int) -> np.ndarray:
    """Each row's fold. Classes, and counts of 0 beside others, are spread evenly."""
    order = np.random.default_rng(seed).permutation(m)
    if observations.loss == "squared":
        return order % folds
    y = np.asarray(observations.y)
    strata = y > (0.5 if observations.loss == "logistic" else 0)
    rarest = (
        np.count_nonzero(y > 0)
        if observations.loss == "poisson"
        else min(np.count_nonzero(y > 0), np.count_nonzero(y < 1))
    )
    if rarest < 2:
        what = "has a count above 0" if observations.loss == "poisson" else "is of the rarer class"
        raise InputError(f"only one row {what}, which is too few to cross-validate; use --tau-ratio")
    return np.argsort(np.lexsort((order, strata))) % folds


def _measures(loss: str, folds: list[HeldOut], place: int) -> dict[str, float]:
    error = float(np.mean([fold.errors[place] for fold in folds]))
    if loss == "squared":
        return {"mse": error, "rmse": error**0.5}
    others = np.array([[measure[place] for measure in fold.others] for fold in folds]).T
    known = (values[~np.isnan(values)] for values in others)  # a fold of one class has no ROC curve
    means = [values.mean() if len(values) else np.nan for values in known]
    return {"deviance": error, **dict(zip(("accuracy", "auc"), means, strict=False))}

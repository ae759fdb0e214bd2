"""The penalty of `gcg-gpu lasso`: as it was given, or by cross-validation."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .._path import geometric_grid
from .._prepared import Fold, Observations, Regression
from .._result import Status
from .._validation import HeldOut, Validation
from .files.common import InputError, require_room
from .files.dataset import Dataset
from .files.variables import column_of
from .terminal import Terminal

ALPHAS = 100
#: Of many targets, so many choose the penalty for all.
_TARGETS_VALIDATED = 20
#: Of the time that is left, the cross-validation may take this share. The rest is for the fit.
_VALIDATING_SHARE = 0.9


class Choice(NamedTuple):
    alpha: float
    #: The least that zeroes every coefficient.
    largest: float
    validation: Validation | None = None
    #: The held-out measures at that alpha, by name.
    measures: dict[str, float] | None = None
    #: True if the cross-validation was stopped before its last fold.
    is_cut_short: bool = False


class Stopped(Exception):
    """By a signal, or by `--max-time`."""


class PathWatch:
    """Hears of the penalties that paths have solved. It draws the bar, and stops them when it is time."""

    def __init__(self, label: str, total: int, deadline: float, terminal: Terminal) -> None:
        self._label, self._total, self._deadline, self._terminal, self._done = label, total, deadline, terminal, 0

    def __call__(self, iterations: list[int]) -> None:
        if self._terminal.interrupted or perf_counter() >= self._deadline:
            raise Stopped
        self._done += len(iterations)
        self._terminal.bar(self._label, self._done / self._total)


def require_room_for_path(data: Dataset, cure: str) -> None:
    """Its coefficients are held twice."""
    require_room(2 * 8 * ALPHAS * len(data.names), f"a path of {ALPHAS} penalties on {len(data.names)} columns", cure)


def is_given(arguments: Namespace) -> bool:
    return any(level is not None for level in (arguments.alpha, arguments.tau, arguments.tau_ratio))


def choose(regression: Regression, data: Dataset, arguments: Namespace, terminal: Terminal) -> Choice:
    given = arguments.alpha if arguments.tau is None else arguments.tau / regression.prepared.total_weight()
    if given is not None and data.targets:  # with no plot to draw, the pass over Y is saved
        return Choice(given, np.nan)
    if not is_given(arguments):
        require_room_for_path(data, "; give the penalty with --tau-ratio")
    # Ridge alone has no penalty that zeroes every coefficient. A small mix gives a scale all the same.
    largest = regression.largest_alpha(max(arguments.l1_ratio, 1e-3), data.y if data.targets else None)
    if is_given(arguments):
        return Choice(arguments.tau_ratio * largest if given is None else given, largest)
    now, options = perf_counter(), regression.options
    hurried = Regression(
        regression.prepared, replace(options, deadline=now + _VALIDATING_SHARE * (options.deadline - now))
    )
    return _cross_validate(_validated_targets(hurried, data, terminal), largest, arguments, terminal)


def _validated_targets(regression: Regression, data: Dataset, terminal: Terminal) -> list[Regression]:
    if not (count := len(data.targets)):
        return [regression]
    if count > _TARGETS_VALIDATED:
        terminal.note(f"the penalty for all {count} targets is chosen on {_TARGETS_VALIDATED} of them, evenly spaced")
    places = np.unique(np.linspace(0, count - 1, _TARGETS_VALIDATED).round().astype(int))
    return [regression.observing(y=column_of(data.y, place)) for place in places.tolist()]


def _cross_validate(targets: list[Regression], largest: float, arguments: Namespace, terminal: Terminal) -> Choice:
    """The largest alpha, if it was stopped before one fold was done."""
    (m, n), observations = targets[0].shape, targets[0].prepared.observations
    is_counted = (
        np.ones(m, dtype=bool) if observations.sample_weight is None else np.asarray(observations.sample_weight) > 0
    )
    m = int(np.count_nonzero(is_counted))
    folds = arguments.folds or max(2, min(5, m))
    if m < folds:
        raise InputError(f"{folds} folds need at least {folds} rows, and there are {m}; use --folds or --tau-ratio")
    # With more columns than rows, small penalties only interpolate. So they do where classes can be separated.
    tall_depth, wide_depth = (1e-6, 1e-3) if observations.loss == "squared" else (1e-4, 1e-3)
    depth = (tall_depth if m > n else wide_depth) * (1e-3 if arguments.l1_ratio < 1e-3 else 1)
    alphas = (largest or 1.0) * geometric_grid(ALPHAS, depth)
    fold_of = np.full(len(is_counted), -1)
    fold_of[is_counted] = _deal(
        observations._replace(y=np.asarray(observations.y)[is_counted]), m, folds, arguments.seed
    )

    held_out = _held_out(targets, fold_of, alphas, arguments.l1_ratio, terminal)
    if is_cut_short := len(held_out) < folds:
        outcome = "the penalty is chosen from those" if held_out else "so the penalty is the largest"
        terminal.note(f"the cross-validation was stopped after {len(held_out)} of {folds} folds; {outcome}")
    if not held_out:
        return Choice(largest, largest, is_cut_short=True)
    validation = Validation.of(alphas, held_out)
    place = validation.within_one_error if arguments.rule == "1se" else validation.best
    if validation.best == ALPHAS - 1:
        terminal.note(f"the least penalty tried, --tau-ratio {depth:g}, was the best; a smaller one may be better")
    measures = _measures(observations.loss, held_out, place)
    return Choice(float(alphas[place]), largest, validation, measures, is_cut_short)


def _held_out(
    targets: list[Regression], fold_of: np.ndarray, alphas: np.ndarray, mix: float, terminal: Terminal
) -> list[HeldOut]:
    """For the folds that were done in time."""
    folds, held_out = int(fold_of.max()) + 1, []
    watch = PathWatch("cross-validating", folds * ALPHAS * len(targets), targets[0].options.deadline, terminal)
    with suppress(Stopped):
        for fold in range(folds):
            rows = Fold(train=fold_of != fold, test=fold_of == fold)
            held_out.append(HeldOut.mean_of([target.held_out(rows, alphas, mix, watch) for target in targets]))
            for status in held_out[-1].statuses - {Status.optimal}:
                terminal.note(f"some fits of the cross-validation ended as {status}")
    return held_out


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

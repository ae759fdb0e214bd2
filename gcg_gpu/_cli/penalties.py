"""The penalty of `gcg-gpu lasso`: as it was given, or by cross-validation."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np

from .._path import geometric_grid
from .._prepared import Fold, Regression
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
    validation = _cross_validate(_validated_targets(regression, data, terminal), largest, arguments, terminal)
    return Choice(largest if validation is None else float(validation.alphas[validation.best]), largest, validation)


def _validated_targets(regression: Regression, data: Dataset, terminal: Terminal) -> list[Regression]:
    if not (count := len(data.targets)):
        return [regression]
    if count > _TARGETS_VALIDATED:
        terminal.note(f"the penalty for all {count} targets is chosen on {_TARGETS_VALIDATED} of them, evenly spaced")
    places = np.unique(np.linspace(0, count - 1, _TARGETS_VALIDATED).round().astype(int))
    return [regression.observing(y=column_of(data.y, place)) for place in places.tolist()]


def _cross_validate(
    targets: list[Regression], largest: float, arguments: Namespace, terminal: Terminal
) -> Validation | None:
    """None if it was interrupted before one fold was done."""
    m, n = targets[0].shape
    folds = arguments.folds or max(2, min(5, m))
    if m < folds:
        raise InputError(f"{folds} folds need at least {folds} rows, and there are {m}; use --folds or --tau-ratio")
    # With more columns than rows, small penalties only interpolate.
    depth = (1e-6 if m > n else 1e-3) * (1e-3 if arguments.l1_ratio < 1e-3 else 1)
    alphas, done, held_out = (largest or 1.0) * geometric_grid(ALPHAS, depth), 0, []

    def advance(iterations: list[int]) -> None:
        nonlocal done
        done += len(iterations)
        terminal.bar("cross-validating", done / (folds * ALPHAS * len(targets)))

    fold_of = np.random.default_rng(arguments.seed).permutation(m) % folds
    for fold in range(folds):
        rows = Fold(train=fold_of != fold, test=fold_of == fold)
        found = HeldOut.mean_of([target.held_out(rows, alphas, arguments.l1_ratio, advance) for target in targets])
        if terminal.interrupted:
            break
        held_out.append(found)
        for status in found.statuses - {Status.optimal}:
            terminal.note(f"some fits of the cross-validation ended as {status}")
    if not held_out:
        return None
    validation = Validation.of(alphas, held_out)
    if validation.best == ALPHAS - 1:
        terminal.note(f"the least penalty tried, --tau-ratio {depth:g}, was the best; a smaller one may be better")
    return validation

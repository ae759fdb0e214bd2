"""The X, y and weights of a regression from a table: which columns take part, and which rows."""

import re
from collections import defaultdict

import numpy as np

from .common import InputError, Reading, listed, quoted, shown
from .dataset import Dataset, Selection, Targets, Weights
from .features import MAX_LEVELS, Features, design
from .labels import MISSING, Labels
from .table import Table
from .targets import aligned, target_column

_NAME_OF_KEY = re.compile(r"(?i:(.*[\W_])?(id|idx|index|nr|no|row|obs|key)\.?)|.*[a-z](Id|ID)")
#: So many whole numbers seldom count up, or all differ under such a name, by chance.
_LEAST_COUNTED = 5
#: In a wide table of counts, nearly every column starts as a key would. Only so many are looked at.
_MOST_SUSPECTS = 1000
#: More levels than this are refused, however they are spelled.
_MOST_RESPELLED = 4 * MAX_LEVELS
_KEPT_BY_CATEGORICAL = "; --categorical keeps such a column"


def from_table(table: Table, target: Targets | None, reading: Reading, selection: Selection) -> Dataset:
    left_out = set(table.find_each(selection.exclude, "--exclude"))
    categorical = set(table.find_each(selection.categorical, "--categorical")) - left_out
    table.load_text(categorical)
    weights = None
    if selection.weights is not None:
        left_out.add(name := table.find(selection.weights, "--weights"))
        weights = Weights(name, table.matrix([name])[:, 0])
    if target is None:
        left_out.add(name := _target_name(table, left_out | categorical, reading, selection))
        target = target_column(table, name, selection.loss == "logistic")
    else:
        target = aligned(target, table.slots(), len(table.places))
    needed = {target.names[0]: np.isnan(target.values)} if target.values.ndim == 1 else {}
    needed |= {} if weights is None else {weights.name: np.isnan(weights.values)}

    features = _features(table, [name for name in table.places if name not in left_out], categorical, reading)
    features, keep = _without_gaps(table, features, needed, reading, selection.complete_rows)
    if not features:
        raise InputError("no column is left to fit with; check --delimiter and --exclude")
    _note_keys(table, features, reading)
    X, names, indicators = design(table, features, keep, selection.intercept, reading)
    if len(keep) < len(table.rows) or target.values.ndim == 1:  # a copy lets the table go
        target = target._replace(values=target.values[keep])
    if weights is not None:
        weights = Weights(weights.name, weights.values[keep]).checked(table.rows[keep])
    return Dataset.of(X, names, target, indicators, weights)


def _target_name(table: Table, taken: set[str], reading: Reading, selection: Selection) -> str:
    if selection.target is not None:
        name = table.find(selection.target, "--target")
        if selection.weights is not None and name == table.find(selection.weights, "--weights"):
            raise InputError(f"--target and --weights both name the column {shown(name)}")
        return name
    kind = "two-valued" if selection.loss == "logistic" else "numeric"
    for name in (name for name in reversed(table.places) if name not in taken):
        if _may_be_target(table, name, selection.loss == "logistic"):
            reading.note(f"the target is the last {kind} column, {shown(name)}; --target picks another")
            return name
    raise InputError(f"no {kind} column is left to be the target; check --delimiter and --decimal")


def _may_be_target(table: Table, name: str, is_logistic: bool) -> bool:
    if is_logistic and table.is_text(name):
        return table.labels(name).has_two_values()
    if (values := table.numbers(name)) is None:
        return False
    present = values[~np.isnan(values)]
    return len(np.unique(present)) == 2 if is_logistic else len(present) > 0


def _features(table: Table, names: list[str], categorical: set[str], reading: Reading) -> Features:
    """Without text that tells nothing."""
    features: Features = dict.fromkeys(names)
    dropped, is_plain = defaultdict(list), table.is_plain.tolist()
    for name in [name for name in names if name in categorical or not is_plain[table.places[name]]]:
        if name not in categorical and table.numbers(name) is not None:
            continue
        labels = table.labels(name)
        if name not in categorical and (reason := _why_uninformative(table, name, labels)):
            dropped[reason].append(name)
            del features[name]
            continue
        features[name] = _levels(table, name, labels, reading) if len(labels.levels) <= _MOST_RESPELLED else labels
    for reason, columns in dropped.items():
        reading.note(f"dropped the text column {quoted(columns)}: {reason}{_KEPT_BY_CATEGORICAL}")
    return features


def _levels(table: Table, name: str, labels: Labels, reading: Reading) -> Labels:
    labels = labels.in_one_spelling()
    if pair := labels.look_alikes():
        reading.note(f"in {shown(name)}, {quoted(pair)} count as two values; spell them alike if they are one")
    for word in table.gap_words(name):
        reading.note(f"in {shown(name)}, {shown(word)} marks a missing value; --not-missing {shown(word)} keeps it")
    return labels


def _why_uninformative(table: Table, name: str, labels: Labels) -> str | None:
    present = np.count_nonzero(labels.codes != MISSING)
    if table.written(name).is_dates:
        return "it holds dates or times"
    if 2 * present < len(labels.codes):
        return "it is mostly empty"
    if len(labels.levels) == present > 2:
        return "every row has another value"
    return "it has only one value" if len(labels.levels) == 1 else None


def _without_gaps(
    table: Table, features: Features, needed: dict[str, np.ndarray], reading: Reading, keeps_columns: bool
) -> tuple[Features, np.ndarray]:
    """The features that are not mostly empty, and the places of the complete rows. `needed` has other columns' gaps."""
    gaps = np.isnan(table.values)
    for name, labels in features.items():
        if labels is not None:
            gaps[:, table.places[name]] = labels.codes == MISSING
    has_gaps = gaps.any(axis=0).tolist()
    names = [name for name in features if has_gaps[table.places[name]]]
    gaps = gaps[:, [table.places[name] for name in names]]
    is_usable = ~np.any([np.zeros(len(gaps), dtype=bool), *needed.values()], axis=0)
    if not is_usable.any():
        raise InputError(f"every row lacks a value in {quoted([name for name in needed if needed[name].any()])}")
    counts, usable = gaps.sum(axis=0, where=is_usable[:, None]), np.count_nonzero(is_usable)
    is_empty = counts == usable
    is_sparse = (2 * counts > usable) & ~is_empty & (not keeps_columns)
    for is_dropped, reason in ((is_empty, "it is empty"), (is_sparse, "it is mostly empty; --complete-rows keeps it")):
        if is_dropped.any():
            reading.note(f"dropped the column {quoted([names[k] for k in np.flatnonzero(is_dropped)])}: {reason}")
    is_kept = ~(is_empty | is_sparse)
    is_complete = is_usable & ~gaps.any(axis=1, where=is_kept)
    if not is_complete.all():
        lacking = {names[k]: int(counts[k]) for k in np.flatnonzero(is_kept & (counts > 0))}
        lacking |= {name: int(absent.sum()) for name, absent in needed.items() if absent.any()}
        _report_lost_rows(table.rows, is_complete, lacking, reading, keeps_columns)
    if not is_kept.all():
        dropped = {names[k] for k in np.flatnonzero(~is_kept).tolist()}
        features = {name: labels for name, labels in features.items() if name not in dropped}
    return features, np.flatnonzero(is_complete)


def _report_lost_rows(
    rows: np.ndarray, is_complete: np.ndarray, lacking: dict[str, int], reading: Reading, is_allowed: bool
) -> None:
    where = listed(
        sorted(lacking, key=lambda name: -lacking[name]), form=lambda name: f"{shown(name)} ({lacking[name]})"
    )
    lost, cure = rows[~is_complete], "leave such columns out with --exclude"
    if len(lost) == len(rows):
        raise InputError(f"every row lacks a value, in {where}; {cure}")
    if 2 * len(lost) > len(rows) and not is_allowed:
        cause = f"{len(lost)} of {len(rows)} rows lack a value, in {where}"
        raise InputError(f"{cause}; {cure}, or fit the other rows with --complete-rows")
    reading.note(f"dropped {len(lost)} of {len(rows)} rows for missing values in {where}: row {listed(lost)}")


def _note_keys(table: Table, features: Features, reading: Reading) -> None:
    """Of columns of numbers that may be no measurements."""
    if len(table.rows) < _LEAST_COUNTED:
        return
    start = table.values[:_LEAST_COUNTED]
    are_distinct_and_whole = (start % 1 == 0).all(axis=0) & np.diff(np.sort(start, axis=0), axis=0).all(axis=0)
    suspects = {*np.flatnonzero(are_distinct_and_whole)[:_MOST_SUSPECTS].tolist(), *table.padded}
    numeric = [name for name, labels in features.items() if labels is None and table.places[name] in suspects]
    keys = [name for name in numeric if _is_key(name, table.values[:, table.places[name]])]
    if keys:
        reading.note(f"the column {quoted(keys)} seems to number the rows, and is fitted; --exclude leaves it out")
    if codes := [name for name in numeric if table.places[name] in table.padded and name not in keys]:
        reading.note(f"the column {quoted(codes)} has leading zeros, and is fitted as numbers; see --categorical")


def _is_key(name: str, values: np.ndarray) -> bool:
    if _NAME_OF_KEY.fullmatch(name):
        return len(np.unique(values)) == len(values)
    return values[1] == values[0] + 1 and bool((np.diff(values) == 1).all())

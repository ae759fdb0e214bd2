"""From files to the X and y of a regression."""

from dataclasses import replace

from .classes import coded_numbers
from .common import BYTES_A_COORDINATE, InputError, Reading, require_room, shown
from .dataset import Dataset, Selection
from .formats import Arrays, about, read
from .from_arrays import from_arrays
from .from_table import from_table
from .targets import load_targets


def load_dataset(path: str, y_path: str | None, reading: Reading, selection: Selection) -> Dataset:
    target = None
    if y_path is not None:
        target = load_targets(y_path, reading, ("y", "Y", "b"), selection.target, for_regression=True)
    named = (selection.target if target is None else None, selection.weights)
    as_text = tuple(name for item in selection.categorical for name in (item, *item.split(",")))
    reading = replace(reading, expected=tuple(name for name in named if name), as_text=as_text)
    with about(path):
        content = read(path, reading)
        if isinstance(content, Arrays):
            data = from_arrays(content, target, reading, selection)
        else:
            data = from_table(content, target, reading, selection)
        require_room(BYTES_A_COORDINATE * len(data.names), f"a solve with its {len(data.names)} columns")
        return _for_loss(data, selection.loss, reading)


def _for_loss(data: Dataset, loss: str | None, reading: Reading) -> Dataset:
    if data.targets and loss not in (None, "squared"):
        raise InputError(f"--loss {loss} takes one target, and there are {len(data.targets)}; pick one with --target")
    if data.classes and loss not in (None, "logistic"):
        words = " and ".join(map(shown, data.classes))
        raise InputError(f"the target {shown(data.target)} holds the words {words}, and --loss {loss} needs numbers")
    if loss == "logistic" and not data.classes:
        y, classes = coded_numbers(data.target, data.y)
        data = data._replace(y=y, classes=classes)
    if data.classes and list(data.classes) != [0, 1]:
        cause = "the target has two words, so the loss is logistic: " if loss is None else ""
        reading.note(f"{cause}the fit is the log-odds of {data.classes[1]!r} against {data.classes[0]!r}")
    return data

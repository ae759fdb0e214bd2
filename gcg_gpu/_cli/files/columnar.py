"""A table from Parquet or Feather, through pyarrow. The file declares its types and gaps, so nothing is guessed."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np

from ..._extras import require
from .columns import COPIES, TOO_LARGE, Columns, Rows
from .common import InputError, Reading, foreign_reader, quoted, require_room
from .labels import JOINT, Cells
from .parsers import joined_cells
from .records import tidy
from .source import Source
from .table import Table

_CELLS_A_BATCH, _LEAST_BATCH_ROWS = 1 << 21, 1000

#: Each call starts again, and gives the share of the file that is read with each batch of rows.
Batches = Callable[[], Iterable[tuple[float, Any]]]


def _arrow(module: str = "") -> Any:
    return require("pyarrow" + module, "parquet", "Reading Parquet or Feather")


def _opened(source: Source) -> Any:
    """For the life of the table, which may read it again."""
    pa = _arrow()
    pa.set_memory_pool(pa.system_memory_pool())  # its own pool reserves gigabytes, which a memory limit counts
    return pa.OSFile(source.plain_path) if source.plain_path else pa.BufferReader(source.seekable().read())


def read_parquet(source: Source, reading: Reading) -> Table:
    file = _arrow(".parquet").ParquetFile(_opened(source), pre_buffer=False)
    count, width = file.metadata.num_rows, max(1, len(file.schema_arrow))
    require_room(COPIES * 8 * count * width, f"its {count} rows of {width} columns", TOO_LARGE)

    def batches() -> Iterator[tuple[float, Any]]:
        done = 0
        for batch in file.iter_batches(max(_LEAST_BATCH_ROWS, _CELLS_A_BATCH // width), use_threads=False):
            done += batch.num_rows
            yield done / max(count, done, 1), batch

    return _table(file.schema_arrow, batches, reading)


def read_feather(source: Source, reading: Reading) -> Table:
    if source.head.startswith(b"FEA1"):  # the first version, which is never compressed
        whole = _arrow(".feather").read_table(_opened(source), use_threads=False)
        return _table(whole.schema, lambda: ((1.0, batch) for batch in whole.to_batches()), reading)
    ipc = _arrow(".ipc")
    file = ipc.open_file(_opened(source), options=ipc.IpcReadOptions(use_threads=False))
    count = file.num_record_batches
    return _table(file.schema, lambda: (((k + 1) / count, file.get_batch(k)) for k in range(count)), reading)


def _kind(field: Any) -> str | None:
    types = _arrow().types
    kind = field.type.value_type if types.is_dictionary(field.type) else field.type
    if types.is_nested(kind) or "binary" in str(kind) or str(kind).startswith(("extension", "duration")):
        return None
    is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind) or types.is_null(kind)
    return "number" if is_number and not types.is_dictionary(field.type) else "text"


def _usable_fields(schema: Any, reading: Reading) -> list[int]:
    """Pandas stores its index last. It comes first here, as in a CSV."""
    kinds, index = list(map(_kind, schema)), (schema.pandas_metadata or {}).get("index_columns", ())
    if others := [field.name for field, kind in zip(schema, kinds, strict=True) if kind is None]:
        reading.note(f"left out {quoted(others)}: such a column holds neither numbers nor text")
    names = schema.names
    return sorted((k for k, kind in enumerate(kinds) if kind), key=lambda k: names[k] not in index)


def _table(schema: Any, batches: Batches, reading: Reading) -> Table:
    if reading.transpose:
        raise InputError("--transpose does not apply to Parquet or Feather; save it turned, or as CSV")
    fields, names = _usable_fields(schema, reading), schema.names
    if not fields:
        raise InputError("it has no column of numbers or text")
    declared = {place for place, k in enumerate(fields) if _kind(schema.field(k)) == "text"}

    def read_text(places: Collection[int]) -> dict[int, list[Cells]]:
        texts: dict[int, list[Cells]] = {place: [] for place in places}
        with foreign_reader():
            for _, batch in _filled(batches, reading):
                for place, parts in texts.items():
                    parts.append(_text(batch.column(fields[place])))
        return texts

    rows, size = Rows(len(fields)), 0
    texts: dict[int, list[Cells]] = {place: [] for place in declared}
    for share, batch in _filled(batches, reading):
        size += COPIES * 8 * batch.num_rows * len(fields)
        require_room(size, "this table", TOO_LARGE)
        part = np.zeros((batch.num_rows, len(fields)), order="F")
        for place, column in enumerate(map(batch.column, fields)):
            if place in declared:
                texts[place].append(_text(column))
                size += texts[place][-1].nbytes
            else:
                part[:, place] = column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
        rows.add(part, share)
    if not len(values := rows.whole):
        raise InputError("it has no rows of data")
    is_plain = ~np.isinf(values).any(axis=0)
    is_plain[list(declared)] = False
    columns = Columns(np.arange(1, len(values) + 1), values, is_plain, texts, mark=".")
    return Table([tidy(names[k]) for k in fields], columns, read_text, reading, declared=declared)


def _filled(batches: Batches, reading: Reading) -> Iterator[tuple[float, Any]]:
    for share, batch in batches():
        reading.advance(share)
        batch.validate(full=True)  # Arrow trusts a file's offsets, and crashes on damaged ones
        if batch.num_rows:
            yield share, batch


def _text(column: Any) -> Cells:
    """As pandas would write it to CSV."""
    pa, compute = _arrow(), _arrow(".compute")
    if pa.types.is_boolean(column.type):
        column = compute.if_else(column, "True", "False")
    cells = compute.replace_substring(column.cast("string"), JOINT, "\ufffd")
    return Cells(joined_cells(cells.fill_null("")))

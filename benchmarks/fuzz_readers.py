"""Mutate small files and read them. Anything but a dataset or an `InputError` is a fault.

Usage: python benchmarks/fuzz_readers.py SECONDS [SEED]
"""

import gzip
import io
import random
import sys
import tempfile
import traceback
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from gcg_gpu._cli.files.common import InputError, Reading
from gcg_gpu._cli.files.dataset import Selection
from gcg_gpu._cli.files.loading import load_dataset
from gcg_gpu._cli.files.quadratic import load_program
from gcg_gpu._cli.files.targets import load_targets

_TOKENS = [
    *(bytes([byte]) for byte in b",;\t|\n\r \"'#:.-+e%$=0129\x00\xff\x1a"),
    *(
        text.encode()
        for text in [
            "NA",
            "inf",
            "1e999",
            "9" * 30,
            "€",
            "²",
            "٣",
            "\u2212",
            "\u00a0",
            "\ufeff",
            "sep=;\n",
            "Total",
            "qid:",
        ]
    ),
]


def _seeds() -> list[bytes]:
    texts = [
        "a,b,y\n1,2.5,3\n4,5,6\n7,8e1,9\n1,1,2\n",
        'Title\n\n"";"a";"kind";"y"\n"1";1,5;"u";3\n"2";1.234,5;"v";NA\n"3";2;"u";1\n"4";3;"v";5\nTotal;1;;2\n',
        "a\tb\ty\n1\t$2\t5%\t 3\n2\t$1,000.5\t6%\t4\n3\t$7\t1%\t4\n",
        "# x y\n1 2\n3  4\n5 6\n",
        "1 1:0.5 3:2 # remark\n-1 qid:2 2:1\n2\n",
        "1\n2\n3\n",
        'id,day,note,400,402,y\n01,1.5.2024,"a\nb",0.1,0.3,yes\n\n02,2.5.2024,"c""d",.,0.2,no\n03,,e,0.4,0.1,no\n',
        "gene,s1,s2,s3\ng1,1,2,4\ng2,0.5,NA,3\ny,1,0,2\n",
        "%%MatrixMarket matrix coordinate real symmetric\n% remark\n3 3 2\n1 1 2.0\n3 2 -1\n",
    ]
    np.save(array := io.BytesIO(), np.eye(3))
    np.savez(archive := io.BytesIO(), X=np.eye(3), y=np.ones(3))
    pyarrow.parquet.write_table(
        pa.table({"a": [1.0, None, 3], "b": list("uvu"), "y": [1, 2, 4]}), table := io.BytesIO()
    )
    return [
        *(text.encode() for text in texts),
        texts[0].encode("utf-16"),
        array.getvalue(),
        archive.getvalue(),
        table.getvalue(),
    ]


def _mutate(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        start = rng.randrange(len(data) + 1)
        other = rng.randrange(len(data) + 1)
        piece = rng.choice([b"", rng.choice(_TOKENS), rng.choice(_TOKENS), data[other : other + 12], rng.randbytes(1)])
        data = data[:start] + piece + data[start + rng.choice([0, 0, 1, 1, 3, 15, 200]) :]
    return gzip.compress(data)[: rng.choice([None, None, 30])] if rng.random() < 0.03 else data


def _some_of(flags: dict[str, Any], rng: random.Random) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if rng.random() < 0.1}


def fuzz(seconds: float, seed: int, most: float = np.inf) -> tuple[int, list[str]]:
    """The number of files tried, and one report for each distinct fault."""
    rng, seeds, faults, count, started = random.Random(seed), _seeds(), {}, 0, perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "input")
        while perf_counter() - started < seconds and count < most:
            count += 1
            file.write_bytes(data := _mutate(rng.choice(seeds), rng))
            flags = {
                "delimiter": rng.choice(",; "),
                "decimal": rng.choice(".,"),
                "header_row": rng.randrange(4),
                "transpose": True,
            }
            reading = Reading(len, **_some_of(flags, rng))
            choices = {"categorical": ["1"], "weights": "2", "loss": "logistic", "complete_rows": True}
            selection = Selection(rng.choice([None, None, "y", "2"]), **_some_of(choices, rng))
            try:
                if (choice := rng.random()) < 0.1:
                    load_targets(str(file), reading, ("y",))
                elif choice < 0.2:
                    load_program(str(file), rng.choice([None, str(file)]), reading, None, None)
                else:
                    found = load_dataset(str(file), None, reading, selection)
                    assert found.X.shape == (len(found.y), len(set(found.names)))
            except InputError:
                pass
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                faults.setdefault(
                    (place.filename, place.lineno), f"{place.name}: {error!r} for {data!r} with {reading}, {selection}"
                )
    return count, list(faults.values())


if __name__ == "__main__":
    tried, reports = fuzz(float(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0)
    print(*reports, f"{tried} files, {len(reports)} faults", sep="\n")
    sys.exit(bool(reports))

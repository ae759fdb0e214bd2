"""The cost model: what each kind of work takes on a device. Every choice between two ways compares these costs.

The unit is the time in which one CPU core handles one entry of a dense matrix in a product with a vector, about
half a nanosecond. The defaults are a CPU's, and need only be right within a factor of two or so. A GPU's come from
its measured speeds; work that is on the host for every device keeps the CPU's rates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: A band and its factor then take at most 1 GiB.
MAX_BAND_ENTRIES = 1 << 26
#: The unit, in seconds.
UNIT = 0.5e-9


class Speeds(NamedTuple):
    """Of a GPU. The defaults are a data-centre card's, and stand in for a measurement that could not be made."""

    #: Bytes a second in its memory, and over its link to the host.
    memory: float = 1e12
    link: float = 12e9
    #: Operations a second in a product of two matrices.
    float64: float = 5e12
    float32: float = 1e13
    #: Seconds for one launch, and for one call of a library, with the interpreter's share.
    launch: float = 25e-6
    call: float = 60e-6

    def __str__(self) -> str:
        return (
            f"memory {self.memory / 1e9:.0f} GB/s, link {self.link / 1e9:.1f} GB/s, "
            f"float64 {self.float64 / 1e12:.2f} and float32 {self.float32 / 1e12:.2f} TFLOP/s, "
            f"launch {1e6 * self.launch:.0f} us, library call {1e6 * self.call:.0f} us"
        )


@dataclass(frozen=True)
class Rates:
    #: In a product with a vector: an entry of a dense matrix; a stored one of a sparse matrix; a row or column of it.
    dense_entry: float = 1
    sparse_entry: float = 2
    sparse_line: float = 1
    #: One row or column of a user's operator, which is priced like a fast transform.
    transform_line: float = 20
    #: Multiply-adds of matrix-matrix arithmetic that are done in one unit, in float64 and in float32. They are
    #: counted as in a Gram block, whose symmetry saves half of them.
    matmul_speed: float = 20
    matmul_speed32: float = 40
    #: Storing on the host one entry of a Gram block that came from dense columns, or from sparse ones.
    dense_gram_entry: float = 12
    sparse_gram_entry: float = 4
    #: One multiply-add in a product of two sparse matrices.
    sparse_matmul: float = 8
    #: Picking one entry out of a stored matrix: for the host's block; and scaled, for one that stays on the device.
    gathered_entry: float = 8
    resident_entry: float = 30
    #: Copying one entry of a packed line, on the host.
    packed_entry: float = 2
    #: On the host, k³ over this is a Cholesky factor of order k; over the second, one that the face loop builds.
    cholesky_speed: float = 60
    face_loop_speed: float = 30
    #: In a banded Cholesky factor and a solve with it: one unknown; one entry of the band; multiply-adds in one unit.
    band_unknown: float = 50
    band_entry: float = 16
    band_speed: float = 10
    #: On the host, grouping the unknowns of a mesh: at all, and for each stored entry.
    aggregation: float = 6e6
    aggregated_entry: float = 100
    #: Beside its products: a CG step, and each of its coordinates.
    cg_step: float = 5e4
    cg_coordinate: float = 4
    #: Beside its products: a round of the default method, and each coordinate that it ranks.
    round: float = 4e5
    ranked_coordinate: float = 30
    #: A call on the workers of a cluster, about 20 ms.
    round_trip: float = 3e7
    #: Starting one array expression, and one call of a library.
    launch: float = 0
    call: float = 0
    #: The part of a dense factor on the device that goes column by column: one column.
    factor_column: float = 0

    @classmethod
    def of_gpu(cls, speeds: Speeds) -> "Rates":
        host, entry, sent = cls(), 8 / speeds.memory / UNIT, 8 / speeds.link / UNIT
        launch, call = speeds.launch / UNIT, speeds.call / UNIT
        return cls(
            dense_entry=entry,
            sparse_entry=4.5 * entry,
            sparse_line=2 * entry,
            transform_line=host.transform_line * entry,
            matmul_speed=speeds.float64 * UNIT,
            matmul_speed32=speeds.float32 * UNIT,
            dense_gram_entry=host.dense_gram_entry + sent,
            sparse_gram_entry=host.sparse_gram_entry + sent,
            gathered_entry=host.gathered_entry + sent,
            resident_entry=6 * entry,
            cg_step=3 * launch,
            cg_coordinate=20 * entry,
            round=50 * launch,
            ranked_coordinate=60 * entry,
            launch=launch,
            call=call,
            factor_column=launch / 32,
        )

    def sparse_product(self, stored: float, shape: tuple[int, int]) -> float:
        return self.sparse_entry * stored + self.sparse_line * sum(shape)

    def dense_gram(self, rows: float, k: int) -> float:
        return k * k * (rows / self.matmul_speed + self.dense_gram_entry)

    def sparse_gram(self, stored: float, rows: int, k: int) -> float:
        """Of k columns with `stored` entries among them. Each entry meets those of its row."""
        return self.sparse_matmul * stored * (1 + stored / rows) + self.sparse_gram_entry * k * k

    def cholesky(self, k: int) -> float:
        return k**3 / self.cholesky_speed

    def resident_gram(self, rows: float, k: int, in_float32: bool = False) -> float:
        """Of k columns, in a block that stays on the device. They are gathered first."""
        speed = self.matmul_speed32 if in_float32 else self.matmul_speed
        return self.resident_entries(rows * k) + rows * k * k / speed

    def resident_entries(self, count: float) -> float:
        return self.resident_entry * count + 8 * self.launch

    def resident_factor(self, k: int) -> float:
        """With a solve by it."""
        return k**3 / (2 * self.matmul_speed) + k * self.factor_column + 4 * self.call

    def resident_inverse(self, k: int) -> float:
        """In float32, by way of the factor."""
        return 4 * k**3 / self.matmul_speed32 + k * self.factor_column + 4 * self.call

    def newton_step(self, rows: int) -> float:
        """Beside its products and its model: mostly the loss of each row."""
        return self.round / 2 + 60 * self.dense_entry * rows

    def aggregates(self, stored: int) -> float:
        return self.aggregation + self.aggregated_entry * stored

    def face_loop(self, k: int) -> float:
        return k**3 / self.face_loop_speed

    def band_factor(self, n: int, width: int) -> float:
        if n * (width + 1) > MAX_BAND_ENTRIES:
            return np.inf
        return n * (self.band_unknown + self.band_entry * width + width * width / self.band_speed)

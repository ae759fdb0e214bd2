"""The cost model: what each kind of work takes on a device. Every choice between two ways compares these costs.

The unit is the time in which one CPU core handles one entry of a dense matrix in a product with a vector, about
half a nanosecond. The defaults are a CPU's, and need only be right within a factor of two or so.
"""

from dataclasses import dataclass

import numpy as np

#: A band and its factor then take at most 1 GiB.
MAX_BAND_ENTRIES = 1 << 26


@dataclass(frozen=True)
class Rates:
    #: In a product with a vector: an entry of a dense matrix; a stored one of a sparse matrix; a row or column of it.
    dense_entry: float = 1
    sparse_entry: float = 2
    sparse_line: float = 1
    #: One row or column of a user's operator, which is priced like a fast transform.
    transform_line: float = 20
    #: Multiply-adds of matrix-matrix arithmetic that are done in one unit.
    matmul_speed: float = 20
    #: Storing one entry of a Gram block that came from dense columns, or from sparse ones.
    dense_gram_entry: float = 12
    sparse_gram_entry: float = 4
    #: One multiply-add in a product of two sparse matrices.
    sparse_matmul: float = 8
    #: Picking one entry out of a stored matrix.
    gathered_entry: float = 8
    #: k³ over this is a Cholesky factor of order k; over the second, one that the face loop builds as it goes.
    cholesky_speed: float = 60
    face_loop_speed: float = 30
    #: In a banded Cholesky factor and a solve with it: one unknown; one entry of the band; multiply-adds in one unit.
    band_unknown: float = 50
    band_entry: float = 16
    band_speed: float = 10
    #: Beside its products: a CG step, and each of its coordinates.
    cg_step: float = 5e4
    cg_coordinate: float = 4
    #: Beside its products: a round of the default method, and each coordinate that it ranks.
    round: float = 4e5
    ranked_coordinate: float = 30
    #: A call on the workers of a cluster, about 20 ms.
    round_trip: float = 3e7

    def sparse_product(self, stored: float, shape: tuple[int, int]) -> float:
        return self.sparse_entry * stored + self.sparse_line * sum(shape)

    def dense_gram(self, rows: float, k: int) -> float:
        return k * k * (rows / self.matmul_speed + self.dense_gram_entry)

    def sparse_gram(self, stored: float, rows: int, k: int) -> float:
        """Of k columns with `stored` entries among them. Each entry meets those of its row."""
        return self.sparse_matmul * stored * (1 + stored / rows) + self.sparse_gram_entry * k * k

    def cholesky(self, k: int) -> float:
        return k**3 / self.cholesky_speed

    def face_loop(self, k: int) -> float:
        return k**3 / self.face_loop_speed

    def band_factor(self, n: int, width: int) -> float:
        if n * (width + 1) > MAX_BAND_ENTRIES:
            return np.inf
        return n * (self.band_unknown + self.band_entry * width + width * width / self.band_speed)

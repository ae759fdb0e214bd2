"""Products with the Hessian for CG on one face, by the face's columns alone where that is cheaper."""

from .._backend import Array
from .._problem import Loss, ReducedHessian

#: Copying columns costs about this share of a pass over the whole matrix, and with its fresh pages this many over them.
_SEARCH_SHARE, _COPY_PASSES = 0.5, 12
#: After a face that could not be copied, the next is tried at this share of its size.
_RETRY_SHARE = 0.7


class FaceProduct:
    """For directions that are 0 off the face. Only the face's entries of a product are right.

    Nothing foretells how long CG will run, so columns are copied once that would have paid for itself.
    """

    def __init__(self, loss: Loss, free: Array) -> None:
        self._loss, self._reduced, self._largest_to_try = loss, ReducedHessian(loss), float(loss.n)
        self._forgone, rates = 0.0, loss.backend.rates
        self._overhead = rates.cg_step / 2 + 2 * rates.launch
        self._may_pay = loss.operator.has_entries and loss.products_a_step * loss.operator.cost > 2 * self._overhead
        self.narrow_to(free)

    def narrow_to(self, free: Array) -> None:
        """A part of the face so far."""
        self._free = free
        self._size = int(self._loss.backend.xp.count_nonzero(free)) if self._may_pay else self._loss.n

    def __call__(self, d: Array) -> Array:
        if 0 < self._size < self._largest_to_try:
            self._consider_a_copy()
        reduced = self._reduced
        return reduced.spread(reduced.product(reduced.take(d)))

    def _consider_a_copy(self) -> None:
        loss, now = self._loss, self._reduced
        saving = loss.products_a_step * now.operator.cost * (1 - self._size / now.size)
        self._forgone += saving - self._overhead * (now.index is None)
        copy_cost = loss.operator.cost * (_SEARCH_SHARE + _COPY_PASSES * self._size / loss.n) + 4 * self._overhead
        if self._forgone < copy_cost:
            return
        self._reduced = now = ReducedHessian(loss)  # so that the last copy is gone before the next is made
        narrow = ReducedHessian(loss, loss.backend.xp.flatnonzero(self._free))
        narrow.operator, self._forgone = narrow.operator.compact(), 0.0
        if narrow.operator.cost < loss.operator.cost:
            self._reduced = narrow
        else:
            self._largest_to_try = _RETRY_SHARE * self._size

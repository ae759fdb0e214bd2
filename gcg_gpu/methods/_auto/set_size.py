"""How many coordinates the working set should have."""

import math
from typing import NamedTuple

from ..._problem import Loss
from ..._problem.newton import MAX_BLOCK
from ..._problem.resident import largest_resident
from .splitting import ample_size

#: The least size of a set; the fewest held coordinates in it, as a count and for each free one.
SMALLEST, _FEWEST_HELD, _HELD_PER_FREE = 100, 32, 1 / 4
#: With the gathering of its columns, a round on a tall X costs about this many passes.
_PASSES_A_ROUND = 4
#: Rounds that follow those of the continuation.
_FINAL_ROUNDS = 2
#: New columns may cost about this many rounds' products. Fewer mean more rounds; more are mostly wasted.
_COLUMN_BUDGET = 0.7
#: Held coordinates beyond this many times the rank are of no use.
_MOST_HELD_PER_RANK = 4
#: A face with this share of the rank is nearly square, and a set with this share of all coordinates nearly whole.
NEARLY_SQUARE, _NEARLY_WHOLE = 0.9, 0.8
#: If over one in this many of the held coordinates became free, the support is still far larger than the set.
_HUNGRY = 3
#: An ample set is given up when it has this many times the coordinates that are needed.
_OVERSIZED = 3


class Census(NamedTuple):
    """Counts of a point's coordinates."""

    free: int
    #: The free ones, and the held ones that press.
    needed: int
    #: Those of them that are outside the set.
    missing: int
    held_nonzeros: int
    #: Those that are not at the origin.
    moved: int


class Sizes(NamedTuple):
    #: So many of the best coordinates are to be in the set. The members that it has stay, up to `most` in all.
    best: int
    most: int


class SetSize:
    """`is_near` says that the next point's face is nearly right, so that few held coordinates are wanted.

    `may_be_ample` is False where the host's dense factor will take the set, whatever its size.
    """

    def __init__(self, is_near: bool, may_be_ample: bool) -> None:
        self._may_be_ample = may_be_ample
        self._last = Census(0, 0, 0, 0, 0)  # at the last change of the set
        self._is_near, self._was_outgrown, self._is_ample = is_near, False, False

    def is_oversized(self, members: int, now: Census) -> bool:
        return self._is_ample and _OVERSIZED * (now.needed + _FEWEST_HELD) < members

    def choose(self, loss: Loss, members: int, now: Census, rounds: int) -> Sizes | None:
        """For a set that must change, with this many rounds ahead. None stands for all coordinates."""
        last, self._last = self._last, now
        were_held = members - last.free
        self._is_near &= members == 0 or now.missing <= SMALLEST
        if self._is_near:
            size = min(now.free + SMALLEST, loss.n)
        else:
            size = _plain_size(loss, now.free, is_hungry=_HUNGRY * (now.free - last.free) > were_held > 0)
            if _HUNGRY * ((now.moved - now.free) - (last.moved - last.free)) > were_held > 0:
                size = max(size, _crossing_size(loss, now.free, were_held))

        # Once the support has outgrown a set, take as many as splitting can at little extra cost.
        self._was_outgrown |= _HUNGRY * (now.moved - last.moved) > were_held > 0
        ample = min(ample_size(loss, now.free, size), loss.n) if self._was_outgrown and self._may_be_ample else 0
        if _whole_is_cheaper(loss, members, max(size, ample), rounds):
            return None
        if ample >= size:
            self._is_ample = True
            return Sizes(ample, ample)
        # As many again as press now, since those that nearly press are likely to do so soon.
        return Sizes(min(size, 2 * now.needed - now.free + _FEWEST_HELD), size)


def rounds_to_pay_for(rounds_ahead: int, in_float32: bool) -> int:
    """Gram entries in float32 come at half price."""
    return (rounds_ahead + _FINAL_ROUNDS) * (2 if in_float32 else 1)


def _plain_size(loss: Loss, free: int, is_hungry: bool) -> int:
    held = max(_affordable_columns(loss, free), int(_HELD_PER_FREE * free), SMALLEST - free, _FEWEST_HELD)
    if is_hungry:
        held = max(held, min(free, (loss.rank - free) // _HUNGRY))
    # A set is cut to a size that still has a dense block, on the device or on the host.
    blocks = (largest_resident(loss), MAX_BLOCK) if loss.operator.is_dense else ()
    return min(free + held, loss.n, *(block for block in blocks if free + SMALLEST <= block))


def _crossing_size(loss: Loss, free: int, were_held: int) -> int:
    """Where coordinates cross from one breakpoint to another, the free count says nothing of how many must."""
    return min(free + 2 * were_held, loss.n, max(MAX_BLOCK, free + were_held))


def _whole_is_cheaper(loss: Loss, members: int, size: int, rounds: int) -> bool:
    """A tall X can be cheaper as one whole Gram matrix than as many rounds of products."""
    operator, (m, n) = loss.operator, loss.operator.shape
    if 2 * members > n > 4 * SMALLEST:  # much of it is at hand, in another order
        return False
    if size >= _NEARLY_WHOLE * n:
        return True
    round_cost = _PASSES_A_ROUND * operator.pass_cost + loss.backend.rates.round
    return n <= min(MAX_BLOCK, m) and operator.gram_cost(n) <= rounds * round_cost


def _affordable_columns(loss: Loss, free: int) -> int:
    """How many held coordinates to take: e of them add e·(2·free + e) Gram entries, which must be within budget."""
    operator, rates = loss.operator, loss.backend.rates
    probe = min(loss.n, max(SMALLEST, 2 * free))
    entry_cost = max(operator.gram_cost(probe), 1.0) / probe**2
    round_cost = operator.pass_cost + rates.ranked_coordinate * loss.n + rates.round
    entries = _COLUMN_BUDGET * round_cost / entry_cost
    affordable = min(int(math.sqrt(free * free + entries)) - free, _MOST_HELD_PER_RANK * loss.rank)
    # Columns cost CG little. And on a nearly square face each release forces a drop, so rounds cost most.
    likely_cg = not operator.is_dense or free > MAX_BLOCK
    nearly_square = free > NEARLY_SQUARE * loss.rank
    return max(affordable, free) if likely_cg or nearly_square else affordable

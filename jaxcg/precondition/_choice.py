"""Which preconditioner `auto` learns, by the problem's size and the cost of its objective.

Cost is counted in operations of one call, so the choice is the same on every machine.
docs/benchmarks.md has the measurements behind these sizes.
"""

from jaxcg.precondition._dense import Dense
from jaxcg.precondition._factored import Factored
from jaxcg.precondition._limited_memory import limited_memory
from jaxcg.precondition._metric import Preconditioner
from jaxcg.precondition._subspace import BUDGET_BYTES, MOST_RANK, Subspace

SMALL = 100
# Beyond this many variables a limited memory outgrows the cache, and pays only if calls are costly.
_LARGE = 100_000
# The pairs kept are as many as hold `_LARGE` numbers of each kind, within these bounds.
_FEWEST_PAIRS, _MOST_PAIRS = 8, 40
# A step over one entry of a matrix or a basis takes as long as this many operations of a call.
_PER_ENTRY = 30
# An objective is cheap if it does less for each variable than one exponential and its slope.
_CHEAP = 60
# An objective that is not cheap gets a basis of at least this many entries, if that allows a rank
# of `SMALL`. A stochastic volatility model then needs a tenth of the calls.
_FREE_ENTRIES = 250_000
# A few ranks, so that objectives of like cost share a solver. A smaller subspace than the first is
# no better than a limited memory.
_RANKS = (32, 48, 64, 96, 128, 200, MOST_RANK)
# A `gtol` tends to end a solve before a larger subspace has filled.
_MOST_RANK_WITH_GTOL = 128
# A dense matrix takes no longer than a subspace of a third of its size.
_DENSE_PER_RANK = 3


def by_size(size: int) -> Preconditioner | None:
    """The choice for an objective of unknown cost. Stored Optax states depend on it."""
    if size <= SMALL:
        return Dense()
    return _pairs(size) if size <= _LARGE else None


def by_cost(size: int, itemsize: int, work: float, has_gtol: bool) -> Preconditioner | None:
    """The choice for an objective whose value and gradient take `work` operations."""
    if size <= SMALL:
        return Dense(is_brief=True) if has_gtol else Factored()
    if work < _CHEAP * size:
        return by_size(size)
    entries = min(work / _PER_ENTRY, BUDGET_BYTES / itemsize)
    if size * SMALL <= _FREE_ENTRIES:
        entries = max(entries, _FREE_ENTRIES)
    rank = int(min(entries / size, _MOST_RANK_WITH_GTOL if has_gtol else MOST_RANK))
    if size <= max(_DENSE_PER_RANK * rank, entries / size):
        return Dense()
    if rank >= _RANKS[0]:
        return Subspace(max(usual for usual in _RANKS if usual <= rank))
    return _pairs(size) if entries >= (2 * _FEWEST_PAIRS + 1) * size else by_size(size)


def matrix_bytes(chosen: Preconditioner | None, size: int, itemsize: int) -> int:
    """The memory of a matrix or a basis that `by_cost` took for the objective's cost."""
    if chosen is None or not chosen.has_matrix or size <= SMALL:
        return 0
    return size * getattr(chosen, "rank", size) * itemsize


def _pairs(size: int) -> Preconditioner:
    return limited_memory(min(max(_LARGE // size, _FEWEST_PAIRS), _MOST_PAIRS))

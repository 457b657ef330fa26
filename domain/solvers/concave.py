"""Compiled operations on a concave piecewise-linear value of stored energy, which is changed in place.

While every reward is concave, a step back only sorts the reward's pieces in among the later value's, by slope.
Where each lands is the level up to which it pays to use that piece, so no earlier function needs to be kept.

The value is rows `first` to `last` of an array whose columns are X and the SLOPE to the next row. Its levels are
X less a `shift`, so that moving them all costs nothing. Rewards are functions as in piecewise.py.
Rows are given as `uint64`, which spares Numba's test for a negative index in the innermost loops.
"""

from numba import njit, uint64

from domain.core.records import Floats
from domain.solvers.piecewise import SLOPE, X


@njit(cache=True, inline="always")
def _tie(slope: float) -> float:
    """Slopes closer than this, in currency per kWh, differ only by rounding."""
    return 1e-11 * (1 + abs(slope))


@njit(cache=True, inline="always")
def is_concave(reward: Floats, points: int) -> bool:
    """Whether the slopes never rise by more than a tie."""
    falls = True
    for point in range(points - 2):
        falls &= reward[point + 1, SLOPE] <= reward[point, SLOPE] + _tie(reward[point, SLOPE])
    return falls


@njit(cache=True, inline="always")
def level(value: Floats, low: float, high: float) -> tuple[int, int, float]:
    """Start a value that is the same from `low` to `high`. Gives its first row, last row and shift."""
    value[0, X], value[0, SLOPE], value[1, X] = low, 0.0, high
    return 0, 1, 0.0


@njit(cache=True, inline="always")
def sort_in(
    value: Floats,
    first: int,
    last: int,
    shift: float,
    reward: Floats,
    points: int,
    preferred: float,
    aims: Floats,
) -> tuple[int, float]:
    """value(x) becomes the max over u of reward(u) + value(x + u). Gives its new last row and shift.

    `aims` gets the level to head for along each piece of the reward. In a tie that keeps the move nearest to
    `preferred`, which must be a breakpoint of the reward or beyond its ends. The array needs `points` more rows.
    """
    row, most = last, reward[points - 1, X]
    for point in range(points - 1):
        slope, ahead, by = -reward[point, SLOPE], points - 1 - point, most - reward[point, X]
        below = slope + _tie(slope) * (1 if reward[point, X] + reward[point + 1, X] > 2 * preferred else -1)
        while row > first and value[uint64(row - 1), SLOPE] < below:
            value[uint64(row + ahead), X], value[uint64(row + ahead - 1), SLOPE] = (
                value[uint64(row), X] + by,
                value[uint64(row - 1), SLOPE],
            )
            row -= 1
        aims[point] = value[uint64(row), X] - shift
        value[uint64(row + ahead), X], value[uint64(row + ahead - 1), SLOPE] = (
            value[uint64(row), X] + by,
            slope,
        )
    return last + points - 1, shift + most


@njit(cache=True, inline="always")
def trim(value: Floats, first: int, last: int, low: float, high: float, sliver: float) -> tuple[int, int]:
    """Keep only X from `low` to `high`. Gives the new first and last rows."""
    while first + 1 < last and value[uint64(first + 1), X] < low + sliver:
        first += 1
    while first + 1 < last and value[uint64(last - 1), X] > high - sliver:
        last -= 1
    value[uint64(first), X], value[uint64(last), X] = low, high
    return first, last


@njit(cache=True, inline="always")
def rises(
    function: Floats, first: int, last: int, start: float, one: float, other: float
) -> tuple[float, float]:
    """How much a function gains from X = `start` to each of two others, with its end pieces extended."""
    if first == last:
        return 0.0, 0.0
    slope = function[uint64(first), SLOPE]
    to_one, to_other = slope * (one - start), slope * (other - start)
    for row in range(first + 1, last):
        x, bend = function[uint64(row), X], function[uint64(row), SLOPE] - function[uint64(row - 1), SLOPE]
        passed = max(start, x)
        to_one, to_other = to_one + bend * (max(one, x) - passed), to_other + bend * (max(other, x) - passed)
    return to_one, to_other


@njit(cache=True, inline="always")
def aimed_move(reward: Floats, points: int, aims: Floats, start: float, sliver: float) -> float:
    """The best move from this level. One within a sliver of a breakpoint of the reward is exactly that."""
    move = reward[0, X]
    for point in range(points - 1):
        wanted, end = aims[point] - start, reward[point + 1, X]
        move = wanted if wanted > reward[point, X] + sliver else move
        move = end if wanted > end - sliver else move
    return move

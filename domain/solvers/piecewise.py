"""Compiled operations on a continuous piecewise-linear value of stored energy, concave or not.

At a negative price a lossy battery's reward is convex, and so is the value of its energy in places. These
operations keep that exactly, where the NEM's fastest pass takes the concave envelope.

A function is the first `count` rows of an array whose columns are X, VALUE, and the SLOPE to the next row.
"""

import numpy as np
from numba import njit

from domain.core.records import Floats, Ints

X, VALUE, SLOPE = 0, 1, 2
OVERFLOW = -1
# Slopes that differ by less than this share differ by rounding only.
_SAME_SLOPE = 1e-13


@njit(cache=True, inline="always")
def value_at(function: Floats, count: int, x: float) -> float:
    """The function at x, with its end pieces extended beyond its range."""
    row = 0
    while row + 2 < count and function[row + 1, X] <= x:
        row += 1
    return function[row, VALUE] + function[row, SLOPE] * (x - function[row, X])


@njit(cache=True)
def best_move(
    later: Floats, count: int, reward: Floats, points: int, start: float, preferred: float, tie: float
) -> tuple[float, float]:
    """The u that maximises reward(u) + later(start + u), and that maximum.

    It lies at a breakpoint of one of the two. Among moves within `tie` of it, the nearest to `preferred` wins.
    """
    low, high = reward[0, X], reward[points - 1, X]
    low, high = min(max(later[0, X] - start, low), high), max(min(later[count - 1, X] - start, high), low)
    best, most = low, -np.inf
    for candidate in range(points + count):
        if candidate < points:
            move = min(max(reward[candidate, X], low), high)
            total = value_at(later, count, start + move)
        else:
            move, total = later[candidate - points, X] - start, later[candidate - points, VALUE]
            if not low < move < high:
                continue
        total += value_at(reward, points, move)
        if total > most + tie or (total > most - tie and abs(move - preferred) < abs(best - preferred)):
            best, most = move, total
    return best, most


@njit(cache=True, inline="always")
def _append(function: Floats, count: int, x: float, value: float, slope: float, sliver: float) -> int:
    """Start a new piece at x, unless it continues the last one. A sliver left by rounding is overwritten."""
    if count > 0 and x - function[count - 1, X] < sliver:
        count -= 1
        value -= slope * (x - function[count, X])
        x = function[count, X]
    if count > 0 and abs(function[count - 1, SLOPE] - slope) <= _SAME_SLOPE * (abs(slope) + 0.01):
        return count
    function[count, X], function[count, VALUE], function[count, SLOPE] = x, value, slope
    return count + 1


@njit(cache=True, inline="always")
def _candidate_lines(
    later: Floats, count: int, reward: Floats, points: int, piece: Ints, x: float, lines: Floats
) -> int:
    """Each way of choosing u that could be best just right of x, as a line in x.

    Either u stays at a breakpoint of the reward, or it aims at one breakpoint of the later value.
    """
    found = 0
    for point in range(points):
        row, reach = piece[point], x + reward[point, X]
        if 0 <= row < count - 1:
            ahead = later[row, VALUE] + later[row, SLOPE] * (reach - later[row, X])
            lines[found, VALUE], lines[found, SLOPE] = reward[point, VALUE] + ahead, later[row, SLOPE]
            found += 1
        if point + 1 < points and piece[point + 1] > row:
            ahead = -np.inf
            for aim in range(row + 1, piece[point + 1] + 1):
                ahead = max(ahead, later[aim, VALUE] + reward[point, SLOPE] * (later[aim, X] - reach))
            lines[found, VALUE], lines[found, SLOPE] = reward[point, VALUE] + ahead, -reward[point, SLOPE]
            found += 1
    return found


@njit(cache=True, inline="always")
def _append_envelope(
    function: Floats, count: int, lines: Floats, found: int, start: float, end: float, sliver: float
) -> int:
    """Append the upper envelope of lines whose values are given at `start`."""
    top, offset = 0, 0.0
    for line in range(1, found):
        if lines[line, VALUE] > lines[top, VALUE]:
            top = line
    while top >= 0:
        value, slope = lines[top, VALUE], lines[top, SLOPE]
        count = _append(function, count, start + offset, value + slope * offset, slope, sliver)
        top, earliest = -1, end - start
        for line in range(found):
            gap, gain = value - lines[line, VALUE], lines[line, SLOPE] - slope
            if gain > 0 and gap < gain * earliest:
                top, earliest = line, gap / gain
        offset = max(offset, earliest)
    return count


@njit(cache=True, inline="always")
def _is_concave(function: Floats, count: int) -> bool:
    row = 0
    while row + 2 < count and function[row + 1, SLOPE] <= function[row, SLOPE]:
        row += 1
    return row + 2 >= count


@njit(cache=True)
def _merge_slopes(
    later: Floats,
    count: int,
    reward: Floats,
    points: int,
    low: float,
    high: float,
    sliver: float,
    out: Floats,
) -> int:
    """`step_back` for two concave functions: their pieces, steepest first. Gives how many it started."""
    x, value = later[0, X] - reward[points - 1, X], later[0, VALUE] + reward[points - 1, VALUE]
    written, row, point = 0, 0, points - 2
    while (row + 1 < count or point >= 0) and x < high - sliver:
        if point < 0 or (row + 1 < count and later[row, SLOPE] >= -reward[point, SLOPE]):
            slope, row = later[row, SLOPE], row + 1
        else:
            slope, point = -reward[point, SLOPE], point - 1
        end = later[row, X] - reward[point + 1, X]
        if end > low + sliver:
            start = max(x, low)
            written = _append(out, written, start, value + slope * (start - x), slope, sliver)
        x, value = end, later[row, VALUE] + reward[point + 1, VALUE]
    return written


@njit(cache=True)
def step_back(
    later: Floats,
    count: int,
    reward: Floats,
    points: int,
    low: float,
    high: float,
    sliver: float,
    out: Floats,
) -> int:
    """out(x) = max over u of reward(u) + later(x + u), for low ≤ x ≤ high. Gives its count, or OVERFLOW.

    It sweeps x upwards. Until x plus some breakpoint of the reward meets a breakpoint of the later value,
    the maximum is the envelope of a few lines.
    """
    has_room = low < high - sliver and 1 < count < len(out) - points
    if has_room and _is_concave(reward, points) and _is_concave(later, count):
        written = _merge_slopes(later, count, reward, points, low, high, sliver, out)
        if written:
            return _close(out, written, high)
    piece = np.full(points, -1)
    lines = np.empty((2 * points, 3))
    written, x = 0, low
    while x < high - sliver:
        if written + 2 * points >= len(out):
            return OVERFLOW
        end = high
        for point in range(points):
            while piece[point] + 1 < count and later[piece[point] + 1, X] - reward[point, X] <= x + sliver:
                piece[point] += 1
            if piece[point] + 1 < count:
                end = min(end, later[piece[point] + 1, X] - reward[point, X])
        found = _candidate_lines(later, count, reward, points, piece, x, lines)
        if found:
            written = _append_envelope(out, written, lines, found, x, end, sliver)
        x = end
    if written == 0:
        return constant(out, low, low, best_move(later, count, reward, points, low, 0.0, 0.0)[1])
    return _close(out, written, high)


@njit(cache=True, inline="always")
def constant(out: Floats, low: float, high: float, value: float) -> int:
    """Fill `out` with one value from `low` to `high`, and give its count."""
    out[0, X], out[0, VALUE], out[0, SLOPE] = low, value, 0.0
    out[1, X], out[1, VALUE], out[1, SLOPE] = high, value, 0.0
    return 2 if high > low else 1


@njit(cache=True, inline="always")
def _piece_at(function: Floats, count: int, piece: int, x: float) -> int:
    while piece + 2 < count and function[piece + 1, X] <= x:
        piece += 1
    return piece


@njit(cache=True)
def plus(
    function: Floats, count: int, term: Floats, points: int, sign: float, sliver: float, out: Floats
) -> int:
    """out = function + sign·term, over the function's range. `out` needs room for both. Gives its count."""
    x, high = function[0, X], function[count - 1, X]
    written = own = other = 0
    while x < high - sliver:
        own, other = _piece_at(function, count, own, x + sliver), _piece_at(term, points, other, x + sliver)
        value = function[own, VALUE] + function[own, SLOPE] * (x - function[own, X])
        value += sign * (term[other, VALUE] + term[other, SLOPE] * (x - term[other, X]))
        written = _append(out, written, x, value, function[own, SLOPE] + sign * term[other, SLOPE], sliver)
        x = min(function[own + 1, X], term[other + 1, X] if other + 2 < points else np.inf)
    if written == 0:
        return constant(out, x, x, function[0, VALUE] + sign * value_at(term, points, x))
    return _close(out, written, high)


@njit(cache=True)
def _upper(one: Floats, count: int, other: Floats, points: int, sliver: float, out: Floats) -> int:
    """The greater of two functions whose ranges meet, and either one where it is alone."""
    x, high = min(one[0, X], other[0, X]), max(one[count - 1, X], other[points - 1, X])
    lines, pieces, written = np.empty((2, 3)), np.zeros(2, np.int64), 0
    while x < high - sliver:
        if written + 3 >= len(out):
            return OVERFLOW
        found, end = 0, high
        for side in range(2):
            function, size = (other, points) if side else (one, count)
            if x + sliver < function[0, X]:
                end = min(end, function[0, X])
            elif x + sliver < function[size - 1, X]:
                row = pieces[side] = _piece_at(function, size, pieces[side], x + sliver)
                lines[found, VALUE] = function[row, VALUE] + function[row, SLOPE] * (x - function[row, X])
                lines[found, SLOPE], end = function[row, SLOPE], min(end, function[row + 1, X])
                found += 1
        if found:
            written = _append_envelope(out, written, lines, found, x, end, sliver)
        x = end
    return _close(out, written, high) if written else constant(out, x, x, max(one[0, VALUE], other[0, VALUE]))


@njit(cache=True)
def step_back_with_wear(
    later: Floats,
    count: int,
    reward: Floats,
    points: int,
    depth_cost: Floats,
    low: float,
    high: float,
    sliver: float,
    scratch: Floats,
    out: Floats,
) -> int:
    """As `step_back`, where a move down from x also costs depth_cost(x + u) − depth_cost(x).

    That cost splits into a term at each end, so moves down are a step back of their own. The reward must
    have a breakpoint at zero if it spans it. `scratch` is three functions as large as `out`.
    """
    rest, depths = 0, len(depth_cost)
    while rest + 1 < points and reward[rest + 1, X] <= 0:
        rest += 1
    if reward[rest, X] > 0 or (rest == 0 and reward[0, X] == 0):
        return step_back(later, count, reward, points, low, high, sliver, out)
    if count + depths >= len(out):
        return OVERFLOW
    lowest, highest = later[0, X], later[count - 1, X]
    start = min(max(low, lowest - reward[rest, X]), high)
    size = plus(later, count, depth_cost, depths, -1.0, sliver, scratch[0])
    size = step_back(scratch[0], size, reward, rest + 1, start, high, sliver, scratch[1])
    if size == OVERFLOW or size + depths >= len(out):
        return OVERFLOW
    if rest + 1 == points or low > highest:
        return plus(scratch[1], size, depth_cost, depths, 1.0, sliver, out)
    downs = plus(scratch[1], size, depth_cost, depths, 1.0, sliver, scratch[0])
    ups = step_back(later, count, reward[rest:], points - rest, low, min(high, highest), sliver, scratch[2])
    if ups == OVERFLOW:
        return OVERFLOW
    return _upper(scratch[2], ups, scratch[0], downs if high >= lowest else 1, sliver, out)


@njit(cache=True)
def worn(
    reward: Floats, points: int, depth_cost: Floats, start: float, sliver: float, term: Floats, out: Floats
) -> int:
    """The reward of each move from one level, less what a move down costs in depth. Gives its count.

    `term` is room for that cost.
    """
    term[: len(depth_cost) + 2], size = 0.0, 0
    here = value_at(depth_cost, len(depth_cost), start)
    while size + 1 < len(depth_cost) and depth_cost[size, X] < start:
        term[size, X], term[size, VALUE] = depth_cost[size, X] - start, depth_cost[size, VALUE] - here
        term[size, SLOPE] = depth_cost[size, SLOPE]
        size += 1
    term[size + 1, X] = 1.0
    return plus(reward, points, term, size + 2, -1.0, sliver, out)


@njit(cache=True, inline="always")
def _close(out: Floats, written: int, high: float) -> int:
    out[written, X], out[written, SLOPE] = high, 0.0
    out[written, VALUE] = out[written - 1, VALUE] + out[written - 1, SLOPE] * (high - out[written - 1, X])
    return written + 1

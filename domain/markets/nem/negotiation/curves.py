"""Marginal-cost curves of convex, piecewise quadratic functions of one variable.

A curve is the first `count` rows of an array: corners whose quantity and price never fall, joined by
straight lines. Beyond its ends the quantity stays put, whatever the price. Adding prices at equal quantity
sums two functions; adding quantities at equal price shares one quantity between them at least cost.
"""

import numpy as np

from domain.core.records import Floats
from domain.solvers.kernel_types import lean_kernel

Curve = Floats

QUANTITY, PRICE, DETAIL = 0, 1, 2
COLUMNS = 3


@lean_kernel
def append(curve: Curve, count: int, quantity: float, price: float) -> int:
    """Write a corner after the first `count`, and give the new count."""
    curve[count, QUANTITY] = quantity
    curve[count, PRICE] = price
    return count + 1


@lean_kernel
def between(curve: Curve, after: int, given: int, value: float, wanted: int) -> float:
    """Column `wanted` where column `given` is `value`, on the line that ends at corner `after`."""
    before = after - 1
    share = (value - curve[before, given]) / (curve[after, given] - curve[before, given])
    return curve[before, wanted] + share * (curve[after, wanted] - curve[before, wanted])


@lean_kernel
def read(curve: Curve, count: int, given: int, value: float, wanted: int) -> float:
    """Column `wanted` at the last place where column `given` is at most `value`."""
    for corner in range(count):
        if curve[corner, given] > value:
            return between(curve, corner, given, value, wanted) if corner else curve[0, wanted]
    return curve[count - 1, wanted]


@lean_kernel
def add(first: Curve, first_count: int, second: Curve, second_count: int, shared: int, total: Curve) -> int:
    """Sum two curves at equal values of column `shared`. DETAIL receives the first one's part."""
    summed = 1 - shared
    i = j = count = 0
    while i < first_count or j < second_count:
        at_first = first[i, shared] if i < first_count else np.inf
        at_second = second[j, shared] if j < second_count else np.inf
        at = min(at_first, at_second)
        if at_first == at or i == 0:
            own = first[i, summed]
        else:
            own = between(first, i, shared, at, summed) if i < first_count else first[i - 1, summed]
        if at_second == at or j == 0:
            other = second[j, summed]
        else:
            other = between(second, j, shared, at, summed) if j < second_count else second[j - 1, summed]
        i += at_first == at
        j += at_second == at
        total[count, shared] = at
        total[count, summed] = own + other
        total[count, DETAIL] = own
        count += 1
    return count


@lean_kernel
def clip(curve: Curve, count: int, lowest: float, highest: float, clipped: Curve) -> int:
    """The curve of the same function, restricted to quantities from `lowest` to `highest`."""
    kept = 0
    for corner in range(count):
        quantity = curve[corner, QUANTITY]
        before = curve[max(corner - 1, 0), QUANTITY]
        if before < lowest < quantity:
            kept = append(clipped, kept, lowest, between(curve, corner, QUANTITY, lowest, PRICE))
        if quantity > highest:
            if before < highest:
                kept = append(clipped, kept, highest, between(curve, corner, QUANTITY, highest, PRICE))
            break
        if quantity >= lowest:
            kept = append(clipped, kept, quantity, curve[corner, PRICE])
    # Rounding can leave a curve that only touches the range just outside it.
    return kept or append(clipped, 0, min(max(curve[0, QUANTITY], lowest), highest), 0.0)

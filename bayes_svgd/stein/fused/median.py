"""The middle of the pairwise distances, by counting instead of sorting."""

import math

from bayes_svgd.native.compiling import compiled, entry_point
from bayes_svgd.native.layout import Array
from bayes_svgd.native.simd import lanes, load, splat, store, total, where


@compiled
def _count_at_most(values: Array, count: int, bound: float) -> int:
    step = lanes(values)
    even = odd = splat(values, 0)
    for i in range(0, count, 2 * step):
        even = even + where(load(values, 0, i) <= bound, splat(values, 1), 0)
        odd = odd + where(load(values, 0, i + step) <= bound, splat(values, 1), 0)
    return int(total(even + odd))


@compiled
def _neighbours(values: Array, count: int, bound: float) -> tuple[float, float]:
    """The largest value at most `bound` (or -1), and the smallest above it (or infinity)."""
    step = lanes(values)
    below, above = splat(values, -1), splat(values, math.inf)
    for i in range(0, count, step):
        value = load(values, 0, i)
        lower, higher = where(value <= bound, value, -1), where(bound < value, value, math.inf)
        below, above = where(below < lower, lower, below), where(higher < above, higher, above)
    store(values, 1, 0, below)
    store(values, 1, step, above)
    largest, smallest = -1.0, math.inf
    for lane in range(step):
        largest, smallest = max(largest, values[1, lane]), min(smallest, values[1, step + lane])
    return largest, smallest


@entry_point
def middle_values(sq_dist: Array, points: int, scratch: Array) -> tuple[float, float]:
    """The two middle entries below the diagonal of `sq_dist[:points, :points]`; zeros if there are none.

    Bisects on the value. Each round is one vector pass, and about log2(pairs) rounds reach the gap
    between the two entries; ties, which leave no gap, are caught by moving the ends onto entries.
    """
    step, count = lanes(scratch), points * (points - 1) // 2
    for i in range(1, points):
        for j in range(0, i, step):
            store(scratch, 0, i * (i - 1) // 2 + j, load(sq_dist, i, j))
    if count == 0:
        return 0.0, 0.0
    store(scratch, 0, count, splat(scratch, math.inf))
    store(scratch, 0, count + step, splat(scratch, math.inf))

    rank = (count + 1) // 2
    ceiling = 1e38 if scratch.itemsize == 4 else 1e308
    low, high = _neighbours(scratch, count, -1.0)[1], _neighbours(scratch, count, ceiling)[0]
    rounds = 0
    while low < high:
        # Rounded to the dtype, as the comparisons will round it.
        scratch[1, 0] = (low + high) / 2
        pivot = float(scratch[1, 0]) if scratch[1, 0] < high else low
        at_most = _count_at_most(scratch, count, pivot)
        if at_most == rank:
            high = pivot
            break
        rounds += 1
        below, above = _neighbours(scratch, count, pivot) if rounds > 20 else (pivot, pivot)
        if at_most > rank:
            high = below
        else:
            low = above
    lower, upper = _neighbours(scratch, count, high)
    has_gap = count % 2 == 0 and _count_at_most(scratch, count, high) == rank
    return lower, upper if has_gap else lower

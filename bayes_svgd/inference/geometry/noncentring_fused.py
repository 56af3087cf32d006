"""`NonCentring.forward` as two compiled passes, for the chains' few rows on a CPU.

There a layer's fifty torch calls often cost more than the potential. The formulas are those of `Terms`.
Each lane of a vector holds one row.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from bayes_svgd.native.compiling import entry_point, inlined
from bayes_svgd.native.simd import (
    VECTOR_BYTES,
    Vector,
    bits,
    exp_minus,
    load,
    magnitude,
    muladd,
    splat,
    sqrt,
    store,
    where,
)

if TYPE_CHECKING:
    from bayes_svgd.inference.geometry.noncentring import NonCentring

Array = Any
LANES = VECTOR_BYTES // 8
MOST = 0.8 * math.log(np.finfo(np.float64).max)
"""Of |u|."""


class FusedLayer:
    """A layer's numbers as arrays, with a row for each child.

    `places` holds its parents and then itself. `numbers` holds the weights of each parent on u, A, B and C,
    then their biases, then exp(-cap) and exp(level / 2).
    """

    def __init__(self, layer: "NonCentring") -> None:
        limits = (-layer.cap).clamp_max(MOST).exp(), (layer.level / 2).exp()
        numbers = torch.cat([layer.weights.mT.flatten(1), layer.biases.flatten(1), *limits], 1)
        places = torch.cat([layer.parents, layer.children[:, None]], 1)
        vertex = numbers.new_zeros(0) if layer.vertex is None else layer.vertex.flatten()
        self._arrays = tuple(tensor.contiguous().numpy() for tensor in (places, numbers, vertex))
        self._span = int(places.min()), int(places.max())
        self._log_gain = float(layer.level.sum()) / 2

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        rows = y.contiguous().numpy()
        d, squares = rows.shape[1], len(self._arrays[2])
        # The passes check no index, and a layer may have come from a file.
        if squares not in (0, d) or self._span[0] < 0 or self._span[1] >= d + squares:
            raise IndexError(f"This layer is not one for {d} coordinates.")
        x, log_volume = np.empty_like(rows), np.full(len(rows), self._log_gain)
        columns, results = np.empty((2, 2 * d, LANES))

        def pull(gradients: Tensor) -> Tensor:
            pulled = np.empty_like(rows)
            _pull(rows, gradients.contiguous().numpy(), pulled, columns, results, *self._arrays)
            return torch.from_numpy(pulled)

        _forward(rows, x, log_volume, columns, results, *self._arrays)
        return torch.from_numpy(x), torch.from_numpy(log_volume), pull


@inlined
def _read(rows: Array, first: int, columns: Array) -> None:
    """Lanes past the last row repeat it."""
    for lane in range(LANES):
        row = min(first + lane, len(rows) - 1)
        for k in range(rows.shape[1]):
            columns[k, lane] = rows[row, k]


@inlined
def _write(rows: Array, first: int, columns: Array) -> None:
    for lane in range(min(LANES, len(rows) - first)):
        for k in range(rows.shape[1]):
            rows[first + lane, k] = columns[k, lane]


@inlined
def _read_with_squares(y: Array, first: int, columns: Array, vertex: Array) -> None:
    _read(y, first, columns)
    for k in range(len(vertex)):
        offset = load(columns, k, 0) - vertex[k]
        store(columns, len(vertex) + k, 0, offset * offset)


@inlined
def _terms(columns: Array, places: Array, numbers: Array, child: int) -> tuple[Vector, ...]:
    """A, B, C - A, w, 1 - w, the ratio, and the slope of the capped u in the free one."""
    count = places.shape[1] - 1
    u, a = splat(numbers, numbers[child, 4 * count]), splat(numbers, numbers[child, 4 * count + 1])
    b, c = splat(numbers, numbers[child, 4 * count + 2]), splat(numbers, numbers[child, 4 * count + 3])
    for k in range(count):
        parent = load(columns, places[child, k], 0)
        u, a = muladd(parent, numbers[child, 4 * k], u), muladd(parent, numbers[child, 4 * k + 1], a)
        b, c = muladd(parent, numbers[child, 4 * k + 2], b), muladd(parent, numbers[child, 4 * k + 3], c)
    small = exp_minus(where(MOST < magnitude(u), MOST, magnitude(u)))  # noqa: SIM300  (vectors have no >)
    own = where(u < 0.0, 1.0 / small, small)
    odds = own + numbers[child, 4 * count + 4]
    w = 1.0 / (odds + 1.0)
    return a, b, c - a, w, odds * w, sqrt(odds * w) * numbers[child, 4 * count + 5], own / odds


@entry_point
def _forward(
    y: Array,
    x: Array,
    log_volume: Array,
    columns: Array,
    results: Array,
    places: Array,
    numbers: Array,
    vertex: Array,
) -> None:
    d = y.shape[1]
    for first in range(0, len(y), LANES):
        _read_with_squares(y, first, columns, vertex)
        for k in range(d):
            store(results, k, 0, load(columns, k, 0))
        product = splat(y, 1.0)
        for child in range(len(places)):
            a, b, gap, w, rest, ratio, _ = _terms(columns, places, numbers, child)
            own = places[child, -1]
            store(results, own, 0, a + w * gap + ratio * (sqrt(w) * b + load(columns, own, 0)))
            # One logarithm serves many children. It is taken before the next factor could underflow.
            product = product * rest
            if bits(product < 1e-50) or child == len(places) - 1:
                store(results, d, 0, product)
                for lane in range(min(LANES, len(y) - first)):
                    log_volume[first + lane] += math.log(results[d, lane]) / 2
                product = splat(y, 1.0)
        _write(x, first, results)


@entry_point
def _pull(
    y: Array,
    gradients: Array,
    pulled: Array,
    columns: Array,
    results: Array,
    places: Array,
    numbers: Array,
    vertex: Array,
) -> None:
    for first in range(0, len(y), LANES):
        _read_with_squares(y, first, columns, vertex)
        _read(gradients, first, results)
        for k in range(len(vertex)):
            store(results, len(vertex) + k, 0, splat(y, 0.0))
        for child in range(len(places)):
            _, b, gap, w, rest, ratio, uncapped = _terms(columns, places, numbers, child)
            own = places[child, -1]
            gradient, by_b = load(results, own, 0), ratio * sqrt(w)
            by_u = w * (rest * gap - 0.5 * ratio * load(columns, own, 0)) + by_b * b * (0.5 - w)
            along_u = (by_u * gradient + 0.5 * w) * uncapped  # w / 2 is the Jacobian's
            along_a, along_b, along_c = rest * gradient, by_b * gradient, w * gradient
            store(results, own, 0, gradient * ratio)
            for k in range(places.shape[1] - 1):
                share = along_u * numbers[child, 4 * k] + along_a * numbers[child, 4 * k + 1]
                share = share + along_b * numbers[child, 4 * k + 2] + along_c * numbers[child, 4 * k + 3]
                store(results, places[child, k], 0, load(results, places[child, k], 0) + share)
        for k in range(len(vertex)):
            by_square = 2.0 * (load(columns, k, 0) - vertex[k]) * load(results, len(vertex) + k, 0)
            store(results, k, 0, load(results, k, 0) + by_square)
        _write(pulled, first, results)

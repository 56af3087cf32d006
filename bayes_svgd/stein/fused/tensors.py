"""Reading rows out of the user's tensors, and writing the step rule's result back.

A window `(first, last)` is a range of the particle's columns; it may span several tensors.
"""

import numpy as np

from bayes_svgd.native.compiling import compiled, inlined
from bayes_svgd.native.layout import MEAN, OFFSET, POSITION, SQUARE, WIDTH, Array, Integers
from bayes_svgd.native.simd import (
    Vector,
    lanes,
    load_first,
    magnitude,
    matrix_at,
    muladd,
    splat,
    sqrt,
    store,
    store_first,
    where,
)

Window = tuple[int, int]


@inlined
def _overlap(table: Integers, tensor: int, window: Window) -> tuple[int, int, int]:
    """(first column in the tensor, first column in the window, count) of what the two share."""
    offset = table[tensor, OFFSET]
    first, last = max(window[0], offset), min(window[1], offset + table[tensor, WIDTH])
    return first - offset, first - window[0], last - first


@compiled
def read_rows(out: Array, table: Integers, field: np.int64, rows: Integers, window: Window) -> None:
    """Copy the window of `rows` into `out`, and pad the last vector with zeros."""
    step = lanes(out)
    last_vector = (window[1] - window[0] - 1) // step * step
    for i in range(len(rows)):
        store(out, i, last_vector, splat(out, 0))
    for tensor in range(len(table)):
        theirs, ours, count = _overlap(table, tensor, window)
        if count > 0:
            values = matrix_at(table[tensor, field], 0, table[tensor, WIDTH], out)
            for i in range(len(rows)):
                row = rows[i]
                for c in range(0, count, step):
                    # Whole vectors where they fit: the next tensor overwrites the zeros beyond this one.
                    vector = load_first(values, row, theirs + c, count - c)
                    store_first(out, i, ours + c, out.shape[1] - ours - c, vector)


@inlined
def _without_denormals(value: Vector, smallest: float) -> Vector:
    return where(magnitude(value) < smallest, 0, value)


@compiled
def apply_step_rule(phi: Array, table: Integers, rules: Array, rows: Integers, window: Window) -> None:
    """Update `rows` of the tensors and of their running averages; `rules` has each `Update.coefficients`."""
    step = lanes(phi)
    # An average that decays towards 0 would turn denormal, and slow. Next to eps this much is nothing.
    smallest = 1e-36 if phi.itemsize == 4 else 1e-300
    for tensor in range(len(table)):
        theirs, ours, count = _overlap(table, tensor, window)
        if count <= 0:
            continue
        width = table[tensor, WIDTH]
        x = matrix_at(table[tensor, POSITION], 0, width, phi)
        means = matrix_at(table[tensor, MEAN], 0, width, phi)
        squares = matrix_at(table[tensor, SQUARE], 0, width, phi)
        has_mean, has_square = table[tensor, MEAN] != 0, table[tensor, SQUARE] != 0
        rate, mean_decay, square_decay, eps = (
            rules[tensor, 0],
            rules[tensor, 1],
            rules[tensor, 2],
            rules[tensor, 3],
        )
        for i in range(len(rows)):
            row = rows[i]
            for c in range(0, count, step):
                column, left = theirs + c, count - c
                direction = move = load_first(phi, i, ours + c, left)
                if has_mean:
                    move = muladd(
                        load_first(means, row, column, left), mean_decay, direction * (1 - mean_decay)
                    )
                    store_first(means, row, column, left, _without_denormals(move, smallest))
                if has_square:
                    fresh = direction * direction * (1 - square_decay)
                    square = muladd(load_first(squares, row, column, left), square_decay, fresh)
                    store_first(squares, row, column, left, _without_denormals(square, smallest))
                    move = move / (sqrt(square) + eps)
                if rate != 0:
                    store_first(x, row, column, left, muladd(move, -rate, load_first(x, row, column, left)))

"""The small matrix product that nearly all the arithmetic goes through."""

import numpy as np

from bayes_svgd.stein.fused.compiling import compiled
from bayes_svgd.stein.fused.layout import Array
from bayes_svgd.stein.fused.simd import lanes, load, muladd, splat, store


@compiled
def multiply(out: Array, a: Array, b: Array, rows: int, depth: int, columns: int, add: np.bool_) -> None:
    """out[:rows, :columns] = a[:rows, :depth] @ b[:depth, :columns], or += with `add`.

    `rows` is rounded up to 4 and `columns` to whole vectors. Eight sums stay in registers, which keeps the
    multiply-add units busy and fits the sixteen registers of AVX2.
    """
    step = lanes(out)
    zero = splat(out, 0)
    j = 0
    while j + step < columns:
        k = j + step
        for i in range(0, rows, 4):
            left0 = left1 = left2 = left3 = right0 = right1 = right2 = right3 = zero
            if add:
                left0, right0 = load(out, i, j), load(out, i, k)
                left1, right1 = load(out, i + 1, j), load(out, i + 1, k)
                left2, right2 = load(out, i + 2, j), load(out, i + 2, k)
                left3, right3 = load(out, i + 3, j), load(out, i + 3, k)
            a0, a1, a2, a3 = a[i], a[i + 1], a[i + 2], a[i + 3]
            for p in range(depth):
                left, right = load(b, p, j), load(b, p, k)
                left0, right0 = muladd(left, a0[p], left0), muladd(right, a0[p], right0)
                left1, right1 = muladd(left, a1[p], left1), muladd(right, a1[p], right1)
                left2, right2 = muladd(left, a2[p], left2), muladd(right, a2[p], right2)
                left3, right3 = muladd(left, a3[p], left3), muladd(right, a3[p], right3)
            store(out, i, j, left0)
            store(out, i, k, right0)
            store(out, i + 1, j, left1)
            store(out, i + 1, k, right1)
            store(out, i + 2, j, left2)
            store(out, i + 2, k, right2)
            store(out, i + 3, j, left3)
            store(out, i + 3, k, right3)
        j += 2 * step
    if j < columns:
        for i in range(0, rows, 4):
            sum0 = sum1 = sum2 = sum3 = zero
            if add:
                sum0, sum1 = load(out, i, j), load(out, i + 1, j)
                sum2, sum3 = load(out, i + 2, j), load(out, i + 3, j)
            a0, a1, a2, a3 = a[i], a[i + 1], a[i + 2], a[i + 3]
            for p in range(depth):
                last = load(b, p, j)
                sum0, sum1 = muladd(last, a0[p], sum0), muladd(last, a1[p], sum1)
                sum2, sum3 = muladd(last, a2[p], sum2), muladd(last, a3[p], sum3)
            store(out, i, j, sum0)
            store(out, i + 1, j, sum1)
            store(out, i + 2, j, sum2)
            store(out, i + 3, j, sum3)

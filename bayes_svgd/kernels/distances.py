"""Pairwise squared distances: one matmul, with exact differences where that would cancel."""

from collections.abc import Iterator

import torch
from torch import Tensor

_DIFFERENCE_ELEMENTS = 1 << 20


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision computes in float32."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def near_ratio(dtype: torch.dtype) -> float:
    """Below this share of |x|^2 + |y|^2, the matmul form of |x - y|^2 has lost too many digits."""
    return 1e-4 if dtype == torch.float64 else 1e-2


def pair_chunks(pairs: Tensor, width: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Split `[p, 2]` index pairs into (rows, columns) whose differences take bounded memory."""
    if len(pairs):
        for chunk in pairs.split(max(1, _DIFFERENCE_ELEMENTS // max(1, width))):
            yield chunk[:, 0], chunk[:, 1]


def distances_and_near_pairs(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """|x_i - y_j|^2 as `[n, m]`, and the `[p, 2]` pairs that needed an exact difference.

    The centre comes from `y` alone, so no row of `x` affects another, not even by rounding.
    """
    centre = y.mean(0)
    x_centred, y_centred = x - centre, y - centre
    scale = x_centred.square().sum(1, keepdim=True) + y_centred.square().sum(1)
    sq_dist = torch.addmm(scale, x_centred, y_centred.T, alpha=-2)
    near = (sq_dist <= scale.mul_(near_ratio(x.dtype))).nonzero()
    for rows, columns in pair_chunks(near, x.shape[1]):
        sq_dist[rows, columns] = (x[rows] - y[columns]).square().sum(1)
    return sq_dist, near


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """|x_i - y_j|^2 for `[n, d]` and `[m, d]`, as `[n, m]`; exactly 0 for equal rows."""
    return distances_and_near_pairs(x, y)[0]

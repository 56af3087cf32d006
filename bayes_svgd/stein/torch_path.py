"""phi in plain torch operations: any device, any kernel."""

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from bayes_svgd.kernels import Kernel
from bayes_svgd.kernels.distances import distances_and_near_pairs, pair_chunks

BLOCK_PAIRS = 1 << 20
BLOCK_SOURCES = 1024


def direction(
    x: Tensor, sources: Tensor, gradients: Tensor, weights: Tensor, kernel: Kernel, h: float
) -> Tensor:
    """phi at `[n, d]` points from `[K, d]` sources, their gradients and `[K]` weights, as `[n, d]`.

    Works in blocks of at most `BLOCK_PAIRS` pairs, so memory is O((n + K) d).
    """
    phi = torch.zeros_like(x)
    block_rows = max(1, BLOCK_PAIRS // min(len(sources), BLOCK_SOURCES))
    for first in range(0, len(sources), BLOCK_SOURCES):
        block = slice(first, first + BLOCK_SOURCES)
        for points, out in zip(x.split(block_rows), phi.split(block_rows), strict=True):
            _add_block(out, points, sources[block], gradients[block], weights[block], kernel, h)
    return phi


def _add_block(
    phi: Tensor, x: Tensor, y: Tensor, gradients: Tensor, weights: Tensor, kernel: Kernel, h: float
) -> None:
    sq_dist, near = distances_and_near_pairs(x, y)
    # Denormal entries would make the matmuls many times slower.
    tiny = torch.finfo(x.dtype).tiny
    attraction = hardshrink(kernel.value(sq_dist, h) * weights, tiny)
    repulsion = hardshrink(kernel.slope(sq_dist, h) * (-2 * weights), tiny)
    for rows, columns in pair_chunks(near, x.shape[1]):
        phi.index_add_(0, rows, repulsion[rows, columns, None] * (y[columns] - x[rows]))
        repulsion[rows, columns] = 0
    centre = y.mean(0)
    phi.addmm_(attraction, gradients).addmm_(repulsion, y - centre)
    phi.addcmul_(repulsion.sum(1, keepdim=True), x - centre, value=-1)

"""Handing a step with momentum to the compiled kernel, which changes the particles and `Motion` in place."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_svgd.optim.base import Moving
from bayes_svgd.optim.noisy import momentum as rules
from bayes_svgd.optim.noisy.momentum import Motion, Phase
from bayes_svgd.stein import fused


def step(
    motion: Motion,
    moving: Moving,
    gradients: Sequence[Tensor],
    xi: Tensor,
    momentum: float,
    phase: Phase,
    limit: float,
) -> Motion | None:
    """None, with nothing changed, for unusual tensors or a number beyond `limit`. torch's step follows."""
    dtype, tensors = xi.dtype, [tensor for tensor, _ in moving]
    matrices = xi, motion.velocity, motion.scale, motion.gradients, motion.move, motion.changes, motion.moves
    gradients = [gradient.contiguous() for gradient in gradients]
    if not all(_is_raw(part, dtype) for part in (*tensors, *gradients, *matrices, motion.pace)):
        return None
    (count, d), table, start = xi.shape, [], 0
    for tensor, gradient in zip(tensors, gradients, strict=True):
        table.append((tensor.data_ptr(), gradient.data_ptr(), start, tensor.numel() // count))
        start += table[-1][-1]
    # The kernel reads raw memory.
    if not 0 < start == d or motion.pace.shape != (count, 1) or any(m.shape != xi.shape for m in matrices):
        return None
    if (kernel := _kernel(dtype)) is None:
        return None
    bounds = (1.0, rules.STIFFENING) if phase is Phase.SAMPLING else (rules.GROWTH, 1.0)
    remedies = (rules.BRAKE, 1.0) if phase is Phase.FALLING else (0.0, rules.CUT)
    temperature = kernel(
        np.array(table, np.int64),
        np.sqrt([float(lr) for _, lr in moving]),
        np.array([matrix.data_ptr() for matrix in matrices], np.int64),
        motion.pace.numpy(),
        (rules.newest_weight(motion.steps, phase), *bounds, torch.finfo(dtype).max),
        (momentum, rules.hot_bound(d), *remedies),
        limit,
    )
    if temperature < 0:
        return None
    torch.autograd.graph.increment_version(tensors)
    if phase is not Phase.FALLING:
        heat = motion.heat.numpy()
        heat[0], heat[1] = heat[0] + temperature, heat[1] + 1
    return replace(motion, steps=motion.steps + 1)


def _is_raw(tensor: Tensor, dtype: torch.dtype) -> bool:
    return tensor.dtype is dtype and fused.is_plain(tensor) and tensor.is_contiguous() and not tensor.is_neg()


@cache
def _kernel(dtype: torch.dtype) -> Any:
    """The kernel, after a call without particles has compiled it; None if there is none for `dtype`."""
    if dtype not in (torch.float32, torch.float64):
        return None
    try:
        import numba

        from bayes_svgd.optim.noisy.momentum_kernel import step as kernel

        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return None
        table, pace = np.zeros((1, 4), np.int64), torch.zeros(0, 1, dtype=dtype, device="cpu").numpy()
        with fused.announced():
            kernel(table, np.zeros(1), table[0], pace, (0.0,) * 4, (0.0,) * 4, math.inf)
    except Exception:  # whatever is wrong with numba here, torch gives the same result
        return None
    return kernel

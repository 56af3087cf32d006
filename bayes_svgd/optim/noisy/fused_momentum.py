"""Handing a step with momentum to the compiled kernel, which changes the particles and `Motion` in place."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_svgd.optim.base import Moving
from bayes_svgd.optim.noisy import momentum as rules
from bayes_svgd.optim.noisy.momentum import Motion, Phase
from bayes_svgd.stein import fused
from bayes_svgd.stein.sources import row_width


class FusedStep:
    """Steps of `moving` by whatever `gradients` hold at the time, with the noise in `xi`."""

    def __init__(
        self, motion: Motion, moving: Moving, gradients: Sequence[Tensor], momentum: float, limit: float
    ) -> None:
        self.xi, self._momentum, self._limit = torch.empty_like(motion.velocity), momentum, limit
        self._tensors, self._gradients = [tensor for tensor, _ in moving], gradients
        table, start = [], 0
        for tensor, gradient in zip(self._tensors, gradients, strict=True):
            table.append((tensor.data_ptr(), gradient.data_ptr(), start, row_width(tensor)))
            start += table[-1][-1]
        self._table, self._roots = np.array(table, np.int64), np.sqrt([float(lr) for _, lr in moving])
        self._state = np.array([matrix.data_ptr() for matrix in (self.xi, *_matrices(motion))], np.int64)
        self._hot, self._largest = rules.hot_bound(start), torch.finfo(self.xi.dtype).max

    @staticmethod
    def serves(motion: Motion, tensors: Sequence[Tensor], gradients: Sequence[Tensor]) -> bool:
        """The kernel reads raw memory, so this is all that keeps it within bounds."""
        dtype, count, d = tensors[0].dtype, tensors[0].shape[0], sum(map(row_width, tensors))
        return (
            d > 0
            and all(_is_raw(part, dtype) for part in (*tensors, *gradients, *_matrices(motion), motion.pace))
            and all(matrix.shape == (count, d) for matrix in _matrices(motion))
            and motion.pace.shape == (count, 1)
            and _kernel(dtype) is not None
        )

    def __call__(self, motion: Motion, phase: Phase) -> Motion | None:
        """None, with nothing changed, at a number beyond `limit`. torch's step then explains it."""
        bounds = (1.0, rules.STIFFENING) if phase is Phase.SAMPLING else (rules.GROWTH, 1.0)
        remedies = (rules.BRAKE, 1.0) if phase is Phase.FALLING else (0.0, rules.CUT)
        temperature = _kernel(self.xi.dtype)(
            self._table,
            self._roots,
            self._state,
            motion.pace.numpy(),
            (rules.newest_weight(motion.steps, phase), *bounds, self._largest),
            (self._momentum, self._hot, *remedies),
            self._limit,
        )
        if temperature < 0:
            return None
        torch.autograd.graph.increment_version(self._tensors)
        if phase is not Phase.FALLING:
            heat = motion.heat.numpy()
            heat[0], heat[1] = heat[0] + temperature, heat[1] + 1
        return Motion(**{**vars(motion), "steps": motion.steps + 1})


def _matrices(motion: Motion) -> tuple[Tensor, ...]:
    return motion.velocity, motion.scale, motion.gradients, motion.move, motion.changes, motion.moves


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

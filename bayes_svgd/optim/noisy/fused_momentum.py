"""Handing `NoisySVGD`'s steps with momentum to the compiled kernel, which changes its state in place."""

import math
from collections.abc import Sequence
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_svgd.optim.base import Moving
from bayes_svgd.optim.checks import magnitude_limit
from bayes_svgd.optim.noisy import momentum as rules
from bayes_svgd.optim.noisy.momentum import Motion, Phase
from bayes_svgd.stein import fused
from bayes_svgd.stein.sources import row_width


class FusedStep:
    """Steps of `moving`, by whatever `gradients` hold at the time."""

    def __init__(self, sampler: Any, motion: Motion, moving: Moving, gradients: Sequence[Tensor]) -> None:
        self._sampler, self._xi = sampler, torch.empty_like(motion.velocity)
        self._tensors, self._gradients = [tensor for tensor, _ in moving], gradients
        table, start, dtype = [], 0, self._xi.dtype
        for tensor, gradient in zip(self._tensors, gradients, strict=True):
            table.append((tensor.data_ptr(), gradient.data_ptr(), start, row_width(tensor)))
            start += table[-1][-1]
        self._table, self._roots = np.array(table, np.int64), np.sqrt([float(lr) for _, lr in moving])
        self._state = np.array([matrix.data_ptr() for matrix in (self._xi, *_matrices(motion))], np.int64)
        self._hot, self._largest = rules.hot_bound(start), torch.finfo(dtype).max
        self._limit = magnitude_limit(dtype) if sampler._check_finite else math.inf

    @classmethod
    def of(cls, sampler: Any, moving: Moving, gradients: Sequence[Tensor]) -> "FusedStep | None":
        """None where torch must take the step. The kernel reads raw memory: this keeps it within bounds."""
        tensors = [tensor for tensor, _ in moving]
        first, d = tensors[0], sum(map(row_width, tensors))
        if not first.is_cpu or d == 0 or sampler._shared.get("layout") != sampler._layout(first):
            return None
        motion, count = Motion(**sampler._shared["motion"]), sampler._num_rows
        serves = (
            all(
                _is_raw(part, first.dtype) for part in (*tensors, *gradients, *_matrices(motion), motion.pace)
            )
            and all(tensor.shape[0] == count for tensor in tensors)
            and all(matrix.shape == (count, d) for matrix in _matrices(motion))
            and motion.pace.shape == (count, 1)
        )
        return cls(sampler, motion, moving, gradients) if serves and _kernel(first.dtype) else None

    def take(self) -> bool:
        """False, with nothing changed, at a number that is not usable. torch's step then explains it."""
        sampler, state = self._sampler, self._sampler._shared["motion"]
        phase = rules.phase_at(steps := state["steps"], sampler._warm_up)
        bounds = (1.0, rules.STIFFENING) if phase is Phase.SAMPLING else (rules.GROWTH, 1.0)
        remedies = (rules.BRAKE, 1.0, 1.0) if phase is Phase.FALLING else (0.0, rules.CUT, rules.DOWNHILL_CUT)
        sampler._fill_with_noise(self._xi)
        temperature = _kernel(self._xi.dtype)(
            self._table,
            self._roots,
            self._state,
            state["pace"].numpy(),
            (rules.newest_weight(steps, phase), *bounds, self._largest),
            (sampler._momentum, self._hot, *remedies),
            self._limit,
        )
        if temperature < 0:
            return False
        torch.autograd.graph.increment_version(self._tensors)
        if phase is not Phase.FALLING:
            heat = state["heat"].numpy()
            heat[0], heat[1] = heat[0] + temperature, heat[1] + 1
        sampler._keep(Motion(**{**state, "steps": steps + 1}), sampler._shared)
        return True


def _matrices(motion: Motion) -> tuple[Tensor, ...]:
    return motion.velocity, motion.scale, motion.gradients, motion.move, motion.changes, motion.moves


def _is_raw(tensor: Tensor, dtype: torch.dtype) -> bool:
    return tensor.dtype is dtype and fused.is_plain(tensor) and tensor.is_contiguous() and not tensor.is_neg()


@cache
def _kernel(dtype: torch.dtype) -> Any:
    """After a call without particles has compiled it; None if that fails."""
    module = partial(import_module, "bayes_svgd.optim.noisy.momentum_kernel")
    table, pace = np.zeros((1, 4), np.int64), torch.zeros(0, 1, dtype=dtype, device="cpu").numpy()
    arguments = table, np.zeros(1), table[0], pace, (0.0,) * 4, (0.0,) * 5, math.inf
    return module().step if fused.compiles(lambda: module().step(*arguments)) else None

"""SVGD with a Langevin term, for posteriors with more dimensions than particles."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bayes_svgd.optim.base import Moving
from bayes_svgd.optim.batches import AllRows
from bayes_svgd.optim.noisy_scales import Scales, learn_scales
from bayes_svgd.optim.stein_sampler import SteinSampler
from bayes_svgd.stein.sources import Sources, row_width, unflatten


class NoisySVGD(SteinSampler):
    """The SVGD or GB-SVGD direction phi plus a Langevin term, which keeps the spread when d >= n.

        y <- y - lr (phi(y) + noise * grad F(y)) + sqrt(2 lr noise) xi,    xi ~ N(0, I)

    Here y = x / s, for a learnt scale s on each coordinate. Kernel, drift and noise all act on y, so s changes
    the speed and not the target. The particles never come to rest: they are random draws, and their mean is
    off by about 1 / sqrt(n) sds.

    Each particle needs its own gradient at every step. So `batch` selects all rows and a step costs n
    gradients; `batch_size` only cuts the kernel work, from O(n^2 d) to O(n K d).

    Args:
        params: `[n, ...]` tensors, or param groups of them.
        lr: step size, per group. With `precondition` it has no units, and is capped at 1 / (1 + noise).
        noise: the Langevin term's weight. phi shrinks the variance by about 1 / (n noise).
        batch_size: K, how many random particles are phi's sources; by default all.
        precondition: learn s. If False, y = x, and lr must suit the narrowest direction of the target.
        average_noise: use the mean of this step's xi and the last one's (Leimkuhler & Matthews, 2013). A
            Gaussian's variance then has no error from the step size; otherwise it is 1 / (1 - lr noise / 2)
            times too large.
        **options: as for `SVGD`, but for `step_rule` and `process_group`.
    """

    _separates_identical_particles = True

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.25,
        noise: float = 1.0,
        batch_size: int | None = None,
        *,
        precondition: bool = True,
        average_noise: bool = True,
        **options: Any,
    ) -> None:
        if isinstance(noise, bool) or not isinstance(noise, numbers.Real) or not 0 <= noise < math.inf:
            raise ValueError(f"noise must be a finite number that is not negative, got {noise!r}.")
        if options.get("process_group") is not None:
            raise ValueError("NoisySVGD cannot shard its particles. Drop process_group, or use GBSVGD.")
        if options.setdefault("step_rule", "sgd") != "sgd":
            raise ValueError(
                f"step_rule={options['step_rule']!r} would scale the drift and not the noise, which changes "
                "the target. Drop it: precondition=True adapts both."
            )
        self._noise, self._precondition = float(noise), bool(precondition)
        self._average_noise = bool(average_noise)
        super().__init__(params, lr, **options)
        if self._precondition and self._num_rows == 1:
            raise ValueError("Scales cannot be learnt from 1 particle. Use more, or pass precondition=False.")
        if batch_size is not None:
            self._draw_sources_at_random(batch_size, replacement=False)
        # The base class's schedule says whose gradients are read, which here is everyone's.
        self._kernel_sources, self._schedule = self._schedule, AllRows(self._num_rows)
        self._shared = {"seed": self._stream_seed("noise"), "sources": self._kernel_sources.state_dict()}

    def _settings(self) -> dict[str, Any]:
        return {
            **super()._settings(),
            "noise": self._noise,
            "batch_size": len(self._kernel_sources.rows),
            "precondition": self._precondition,
            "average_noise": self._average_noise,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._kernel_sources.load_state_dict(self._shared["sources"])

    def _move(self, moving: Moving, sources: Sources) -> None:
        tensors = [tensor for tensor, _ in moving]
        with torch.no_grad(), torch.autocast(tensors[0].device.type, enabled=False):
            x, gradients = (matrix.contiguous() for matrix in sources.matrices())
            self._check_sources(x, gradients)
            # What was learnt about one set of coordinates says nothing about another.
            layout = [str(x.dtype), str(x.device), *(tensor.grad is not None for tensor in self._tensors())]
            memory = dict(self._shared) if self._shared.get("layout") == layout else {}
            lr = torch.cat([x.new_full((row_width(tensor),), rate) for tensor, rate in moving])

            if self._precondition:
                scales = learn_scales(x, gradients, Scales(**memory["scales"]) if memory else None)
                memory["scales"] = vars(scales)
                lr = lr.clamp_max(1 / (1 + self._noise)) / scales.stiffness
                drift = self._drift(x / scales.scale, gradients * scales.scale).mul_(lr)
                # Far out on a steep wall, a full step would throw the particle further out on the other side.
                drift *= (scales.reach / drift.abs().amax(1, keepdim=True)).clamp_max(1)
            else:
                drift = self._drift(x, gradients).mul_(lr)
            move = self._draw_noise(x, memory).mul((2 * self._noise * lr).sqrt()).sub_(drift)
            if self._precondition:
                move *= scales.scale
            for tensor, part in zip(tensors, unflatten(move, tensors), strict=True):
                tensor.add_(part)
        self._kernel_sources.advance()
        self._shared = {
            **memory,
            "layout": layout,
            "seed": self._shared["seed"],
            "sources": self._kernel_sources.state_dict(),
        }

    def _drift(self, y: Tensor, gradients: Tensor) -> Tensor:
        sources = Sources([y], [gradients], self._kernel_sources.rows, self._kernel_sources.weights)
        (phi,) = self._direction([y], sources)
        return phi.add_(gradients, alpha=self._noise)

    def _draw_noise(self, like: Tensor, memory: dict[str, Any]) -> Tensor:
        # A seed for each step: a generator's state could not follow a checkpoint to another device.
        generator = torch.Generator(like.device).manual_seed(self._shared["seed"] + self._steps_taken)
        fresh = torch.empty_like(like).normal_(generator=generator)
        if not self._average_noise:
            return fresh
        last, memory["noise"] = memory.get("noise"), fresh
        return fresh if last is None else (fresh + last) / 2

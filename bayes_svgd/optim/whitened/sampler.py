"""SVGD in whitened coordinates, for posteriors with fewer dimensions than particles."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bayes_svgd._core.devices import without_autocast
from bayes_svgd._core.particles import in_double
from bayes_svgd.optim.base import Moving, Sampler
from bayes_svgd.optim.whitened.affine import AffineState, affine_step, retreat
from bayes_svgd.optim.whitened.cloud import Cloud
from bayes_svgd.optim.whitened.shape import LEAST_GAIN, ShapeState, shape_step
from bayes_svgd.stein.sources import Sources, row_width, unflatten

TOLERANCE = 0.003
"""Of the Newton direction at convergence, in each parameter's sds."""
MISFIT_TOLERANCE = 0.03
"""Of the linear identities. They then put each mean within 0.03 sd and each sd within 1.5%."""
JITTER_TOLERANCE = 0.1
"""Of the linear identities averaged over time, for particles that cannot come to rest."""
SHAPE_BELOW = 0.5
AFFINE_ABOVE = 20.0
"""The misfits at which the second stage begins, and at which it gives way to the first again."""


class WhitenedSVGD(Sampler):
    """SVGD in coordinates whitened by the particles' own covariance, with a linear plus a radial kernel.

    With m the particles' mean and L the Cholesky factor of their covariance,

        z = L^-1 (x - m),    g = L^T grad F(x),    H = mean(g z^T).

    The first stage takes Newton steps on the linear kernel's direction, mean(g) + (H - I) z, inside a trust
    region; its fixed point has a Gaussian target's mean and covariance exactly (Liu & Wang, 2018). The second
    adds radial kernels, for skew, tails and bends. The scales and correlations of the target do not matter,
    and step sizes come from successive gradients, so there is nothing to tune.

    It needs n > d + 1 particles. A step costs n gradients and O(n (d + 100)^2) work, in float64 whatever the
    parameters' dtype, and on the CPU if their device has none. Minibatch gradients bring the particles
    close; `converged` needs exact ones.

    Args:
        params: `[n, ...]` tensors, or param groups of them, with d numbers to a particle in all.
        lr: the share of each step to take, per group. Leave it at 1.
        seed: of the sampler's own random stream; by default drawn from torch's global generator.
        check_finite: refuse a step whose sources have a non-finite gradient or position.
        output: `"last"`, or `"random"` for the particles at a step uniform on 0..`num_steps` - 1.
        num_steps: needed by `output="random"`.
        sync_seed: under `torch.distributed`, adopt the first rank's seed.
        process_group: must be None: this sampler cannot shard its particles.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        seed: int | None = None,
        check_finite: bool = True,
        output: str = "last",
        num_steps: int | None = None,
        sync_seed: bool = True,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        if process_group is not None:
            raise ValueError("WhitenedSVGD cannot shard its particles. Drop process_group, or use GBSVGD.")
        super().__init__(
            params,
            lr,
            seed=seed,
            check_finite=check_finite,
            output=output,
            num_steps=num_steps,
            sync_seed=sync_seed,
            process_group=process_group,
        )
        self._require_enough_particles([tensor for tensor in self._tensors() if tensor.requires_grad])

    @property
    def residual(self) -> float:
        """How far from its fixed point the last step found the cloud; `converged` below 0.003."""
        return self._shared.get("residual", math.inf)

    @property
    def converged(self) -> bool:
        """Whether the last step found the particles at a fixed point. Further steps do no harm.

        On a funnel or on separate modes a fixed point can be a poor posterior; `sample` tests for that.
        """
        return self.residual < TOLERANCE

    def _require_enough_particles(self, tensors: list[Tensor]) -> None:
        n, d = self._num_rows, sum(map(row_width, tensors))
        if n <= d + 1:
            raise ValueError(
                f"WhitenedSVGD needs n > d + 1 particles to estimate their covariance, got n = {n} for "
                f"d = {d}. Use at least {d + 2} particles ({max(100, 2 * d)} is a good number), or NoisySVGD."
            )

    def _move(self, moving: Moving, sources: Sources) -> None:
        tensors = [tensor for tensor, _ in moving]
        self._require_enough_particles(tensors)
        # What was learnt about one set of coordinates says nothing about another.
        layout = [tensor.grad is not None for tensor in self._tensors()]
        memory = self._shared if self._shared.get("layout") == layout else {}
        with torch.no_grad(), without_autocast(tensors[0].device):
            positions, gradients = (
                in_double(matrix).clone(memory_format=torch.contiguous_format)
                for matrix in sources.matrices()
            )
            self._check_sources(positions, gradients)
            cloud = Cloud(positions, gradients, max(torch.finfo(tensor.dtype).eps for tensor in tensors))
            move, memory, undoing = _plan(cloud, memory)
            for (tensor, lr), part in zip(moving, unflatten(move, tensors), strict=True):
                # The move being undone has been scaled by lr already.
                tensor.copy_((in_double(tensor) + part * (float(lr > 0) if undoing else lr)).to(tensor.dtype))
        self._shared = {**memory, "layout": layout}


def _plan(cloud: Cloud, memory: dict[str, Any]) -> tuple[Tensor, dict[str, Any], bool]:
    """The `[n, d]` move, what to remember, and whether the move takes back part of the last one."""
    shape = ShapeState(**memory["shape"]) if "shape" in memory else None
    if cloud.misfit < (AFFINE_ABOVE if shape else SHAPE_BELOW):
        move, shape, size = shape_step(cloud, shape)
        residual = max(size, cloud.misfit * TOLERANCE / MISFIT_TOLERANCE)
        if shape.gain == LEAST_GAIN:
            # The particles jitter in place, on a kink of F or in slight noise. Their gradients will never
            # balance at any one step, but may on average.
            averaged = Cloud(cloud.positions, shape.averaged_gradients, rounding=0)
            residual = min(residual, averaged.misfit * TOLERANCE / JITTER_TOLERANCE)
        return move, {"shape": vars(shape), "residual": residual}, False
    affine = AffineState(**memory.get("affine", {}))
    way_back = retreat(cloud, affine)
    move, affine = way_back or affine_step(cloud, affine)
    return move, {"affine": vars(affine), "residual": cloud.misfit}, way_back is not None

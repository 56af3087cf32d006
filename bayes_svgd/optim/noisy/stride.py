"""Many steps with momentum after one round of checks, with the same result as `step()` bit for bit."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from bayes_svgd.optim.checks import learning_rate
from bayes_svgd.optim.lean import is_watched
from bayes_svgd.optim.noisy.fused_momentum import FusedStep
from bayes_svgd.optim.noisy.sampler import NoisySVGD


def may_stride(sampler: Any) -> bool:
    is_fused = type(sampler) is NoisySVGD and sampler._fuses_momentum  # a subclass may take another step
    return is_fused and sampler._output == "last" and not is_watched(sampler)


def stride(sampler: NoisySVGD, gradients: Sequence[Tensor], refresh: Callable[[], None], most: int) -> None:
    """Take up to `most` steps. `refresh` fills `gradients`, one for each of the sampler's tensors."""
    moving = [(t, learning_rate(group["lr"])) for group in sampler.param_groups for t in group["params"]]
    for (tensor, _), gradient in zip(moving, gradients, strict=True):
        tensor.grad = gradient
    if step := FusedStep.of(sampler, moving, gradients):
        for _ in range(most):
            refresh()
            if not step.take():
                return
            sampler._finish_step()

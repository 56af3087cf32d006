"""GPyTorch's priors on constrained hyperparameters, as densities of the raw parameters behind them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import constraints

_FARTHEST = 1e12  # raw values within which a bound is looked for
_BISECTIONS = 60


class RegisteredPriors:
    """The priors of one process.

    Attributes:
        raw: by the name of each prior on something trainable, the raw parameter behind it.
        constraints: of the raw parameters whose prior has narrower bounds than their hyperparameter.
    """

    def __init__(self, process: Any) -> None:
        self.raw = _raw_parameters(process)
        self.constraints: dict[str, constraints.Constraint] = {}
        for name, layer, prior, value_of, _ in process.named_priors():
            if name in self.raw:
                raw = self.raw[name]
                bounded = _raw_bounds(
                    partial(_value_at, process, raw, layer, value_of), process.get_parameter(raw), prior
                )
                self.constraints |= {} if bounded is None else {raw: bounded}

    def log_density(self, process: Any) -> Tensor | float:
        total: Tensor | float = 0.0
        jacobians = {}  # one a raw parameter, however many priors it has
        for name, layer, prior, value_of, _ in process.named_priors():
            if name not in self.raw:
                continue
            prior._validate_args = False  # it would refuse all particles for one
            value, raw = value_of(layer), self.raw[name]
            total = total + prior.log_prob(value).sum()
            held = _slot(process, raw)[raw.rpartition(".")[2]]
            _, pull_back = torch.func.vjp(partial(_value_at, process, raw, layer, value_of), held)[:2]
            jacobians[raw] = pull_back(torch.ones_like(held))[0].abs().log().sum()
        return total + sum(jacobians.values())


def _slot(process: nn.Module, raw: str) -> Any:
    return process.get_submodule(raw.rpartition(".")[0])._parameters


def _value_at(
    process: nn.Module, raw: str, layer: nn.Module, value_of: Callable[[Any], Tensor], values: Tensor
) -> Tensor:
    """The hyperparameter if its raw parameter were `values`."""
    slots, name = _slot(process, raw), raw.rpartition(".")[2]
    held, slots[name] = slots[name], values
    try:
        return value_of(layer).reshape(values.shape)
    finally:
        slots[name] = held


@torch.no_grad()
def _raw_bounds(
    value_at: Callable[[Tensor], Tensor], like: Tensor, prior: Any
) -> constraints.Constraint | None:
    """Where a hyperparameter, which rises with its raw parameter, crosses the ends of the prior's support."""
    support = getattr(prior.support, "base_constraint", prior.support)
    far = torch.full_like(like, _FARTHEST)
    ends: list[Tensor | None] = []
    for side in ("lower_bound", "upper_bound"):
        bound = torch.as_tensor(getattr(support, side, math.nan)).to(like)
        if not ((value_at(-far) < bound) & (bound < value_at(far))).all():
            ends.append(None)
            continue
        low, high = -far.asinh(), far.asinh()
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = value_at(middle.sinh()) < bound
            low, high = middle.where(below, low), high.where(below, middle)
        ends.append((high if side == "lower_bound" else low).sinh())
    lower, upper = ends
    if lower is None:
        return None if upper is None else constraints.less_than(upper)
    return constraints.greater_than(lower) if upper is None else constraints.interval(lower, upper)


@torch.enable_grad()
def _raw_parameters(process: Any) -> dict[str, str]:
    """By the name of each registered prior on something trainable, the raw parameter behind it."""
    trainable = {name: raw for name, raw in process.named_parameters() if raw.requires_grad}
    found = {}
    for name, layer, _, value_of, _ in process.named_priors():
        value = value_of(layer)
        if not value.requires_grad:
            continue
        slopes = torch.autograd.grad(value.flatten()[-1], list(trainable.values()), allow_unused=True)
        used = {raw: slope for raw, slope in zip(trainable, slopes, strict=True) if slope is not None}
        if len(used) != 1 or any(s.numel() != value.numel() or s.count_nonzero() > 1 for s in used.values()):
            raise ValueError(
                f"The prior {name!r} is not on one raw parameter entry by entry (it involves {list(used)}), "
                "so it has no density over them. Remove it, and give those parameters a prior in "
                "ParticleModule(..., prior=)."
            )
        (found[name],) = used
    return found

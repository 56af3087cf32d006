"""Summaries of the predictive distribution, an equal mixture over the particles."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

_BISECTIONS = {torch.float32: 26, torch.float64: 54}


@dataclass(frozen=True)
class Prediction:
    """What the particles predict for each row.

    | field | regression, shaped as one particle's output | classification |
    |---|---|---|
    | `mean` | predictive mean | class probabilities, `[rows, classes]` |
    | `lower`, `upper` | central interval of a new target | central interval of each probability |
    | `aleatoric` | mean noise variance | mean entropy of a particle, nats, `[rows]` |
    | `epistemic` | variance of the particles' means | mutual information, nats, `[rows]` |
    """

    mean: Tensor
    lower: Tensor
    upper: Tensor
    aleatoric: Tensor
    epistemic: Tensor

    @property
    def total(self) -> Tensor:
        """The predictive variance (regression) or entropy (classification)."""
        return self.aleatoric + self.epistemic


def concatenate(blocks: list[Prediction]) -> Prediction:
    return Prediction(*(torch.cat([getattr(b, field.name) for b in blocks]) for field in fields(Prediction)))


def summarise_classes(log_probs: Tensor, level: float) -> Prediction:
    """From log probabilities `[m, rows, ..., classes]`."""
    probs = log_probs.exp()
    mean = probs.mean(0)
    aleatoric = torch.special.entr(probs).sum(-1).mean(0)
    epistemic = (torch.special.entr(mean).sum(-1) - aleatoric).clamp_min(0)
    lower, upper = _sample_quantiles(probs, level)
    return Prediction(mean, lower, upper, aleatoric, epistemic)


def summarise_gaussians(means: Tensor, sds: Tensor, level: float) -> Prediction:
    """From the components' means `[m, rows, ...]` and sds that broadcast to them."""
    mean = means.mean(0)
    tail = (1 - level) / 2
    lower = _mixture_quantile(means, sds, tail)
    upper = -_mixture_quantile(-means, sds, tail)  # mirrored, as 1 - tail would round in float32
    aleatoric = sds.square().mean(0).expand_as(mean).clone()
    return Prediction(mean, lower, upper, aleatoric, (means - mean).square().mean(0))


def _sample_quantiles(values: Tensor, level: float) -> tuple[Tensor, Tensor]:
    # torch.quantile refuses more than 2^24 values.
    ordered = values.movedim(0, -1).contiguous().sort(-1).values
    position = (len(values) - 1) * (1 - level) / 2
    outer = int(position)
    inner = min(outer + 1, len(values) - 1)
    return (
        ordered[..., outer].lerp(ordered[..., inner], position - outer),
        ordered[..., -1 - outer].lerp(ordered[..., -1 - inner], position - outer),
    )


def _mixture_quantile(means: Tensor, sds: Tensor, probability: float) -> Tensor:
    """Bisection between the smallest and the largest of the components' own quantiles."""
    standard = torch.special.ndtri(torch.tensor(probability, dtype=torch.float64)).item()
    low, high = torch.aminmax(means + standard * sds, dim=0)
    for _ in range(_BISECTIONS[means.dtype]):
        middle = (low + high) / 2
        below = torch.special.ndtr((middle - means) / sds).mean(0) < probability
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return (low + high) / 2

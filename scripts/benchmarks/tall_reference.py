"""Reference moments from all rows, by plain Hamiltonian Monte Carlo that shares no code with the library."""

from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.tall_models import Model

CHAINS, WARM_UP = 32, 15
LARGEST_ERROR = 0.025
"""The standard error of a mean in sds, or of an sd as a share, at which the chains stop."""
MOST_ITERATIONS = 400


class Moments(NamedTuple):
    mean: Tensor
    sd: Tensor
    error: float

    def misses(self, draws: Tensor) -> tuple[float, float]:
        """The largest error of a mean, in sds, and of an sd, as a share."""
        means, sds = (draws.double().mean(0) - self.mean) / self.sd, draws.double().std(0) / self.sd - 1
        return float(means.abs().max()), float(sds.abs().max())


def on_all_rows(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    theta = x.float().requires_grad_()
    values = model.prior(theta).double()
    values.sum().backward()
    for block in zip(*(part.split(4096) for part in model.data), strict=True):
        sums = model.terms(theta, *block).sum(1)
        sums.sum().backward()
        values = values.detach() + sums.detach()
    assert theta.grad is not None
    return values.nan_to_num(torch.inf), theta.grad.double().nan_to_num()


def reference(model: Model, draws: Tensor) -> Moments:
    """`draws` give the start and the metric, which decide only how soon the chains get there."""
    covariance = torch.cov(draws.double().T)
    root, step = torch.linalg.cholesky(covariance), 0.9 * model.size**-0.25
    x = draws[torch.randperm(len(draws))[:CHAINS]].double()
    values, gradients = on_all_rows(model, x)
    points, scores = [], []
    for iteration in range(MOST_ITERATIONS):
        steps, momentum = step * (0.5 + 0.5 * torch.rand(CHAINS, 1)), torch.randn_like(x)
        energy, end, slopes = values + momentum.square().sum(1) / 2, x, gradients
        for _ in range(min(12, round(1.8 / step))):
            momentum = momentum - steps / 2 * (slopes @ root)
            end = end + steps * (momentum @ root.T)
            heights, slopes = on_all_rows(model, end)
            momentum = momentum - steps / 2 * (slopes @ root)
        chances = (energy - heights - momentum.square().sum(1) / 2).nan_to_num(-torch.inf).exp().clamp_max(1)
        moves = torch.rand(CHAINS) < chances
        x, gradients = end.where(moves[:, None], x), slopes.where(moves[:, None], gradients)
        values = heights.where(moves, values)
        if iteration < WARM_UP:
            step *= float((chances.mean() - 0.8).exp())
            continue
        points.append(x)
        scores.append(gradients @ covariance)
        if len(points) >= 15:
            moments = _moments(torch.stack(points, 1), torch.stack(scores, 1), covariance.diagonal())
            if moments.error < LARGEST_ERROR:
                break
    return moments


def _moments(x: Tensor, scores: Tensor, variances: Tensor) -> Moments:
    """From `[chains, length, d]`. By Stein's identity, C grad F and x (C grad F) - diag C have mean 0."""
    mean, mean_error = _controlled(x, scores)
    variance, variance_error = _controlled((x - mean).square(), (x - mean) * scores - variances)
    errors = torch.cat([mean_error / variance.sqrt(), variance_error / (2 * variance)])
    return Moments(mean, variance.sqrt(), float(errors.max()))


def _controlled(values: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
    """The mean with a control variate, and its standard error by the spread between chains."""
    centred = controls - controls.mean((0, 1))
    slopes = (values * centred).mean((0, 1)) / centred.square().mean((0, 1))
    by_chain = (values - slopes * controls).mean(1)
    return by_chain.mean(0), by_chain.std(0) / len(by_chain) ** 0.5

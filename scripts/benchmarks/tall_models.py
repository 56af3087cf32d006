"""Models on many rows, each as a function of rows, its data and a prior. All but Covertype are simulated."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from bayes_svgd.datasets.covertype import load_covertype

GROUPS = 500


class Model(NamedTuple):
    """`terms(theta, *rows)` is `[m, rows]`, for `[m, size]` parameters."""

    terms: Callable[..., Tensor]
    data: tuple[Tensor, ...]
    prior: Callable[[Tensor], Tensor]
    size: int


def weak_prior(theta: Tensor) -> Tensor:
    return theta.square().sum(1) / (2 * 5**2)


def logistic_terms(logits: Tensor, labels: Tensor) -> Tensor:
    return softplus(logits * (1 - 2 * labels))


def poisson_terms(theta: Tensor, x: Tensor, y: Tensor) -> Tensor:
    logs = theta @ x.T
    return logs.exp() - y * logs


def features(rows: int) -> tuple[Tensor, Tensor]:
    """An intercept and nine correlated columns, and their true linear predictor."""
    x = torch.randn(rows, 10) + 0.7 * torch.randn(rows, 1)
    x[:, 0] = 1
    return x, x @ (0.2 * torch.randn(10))


def poisson(rows: int) -> Model:
    x, logs = features(rows)
    return Model(poisson_terms, (x, torch.poisson(logs.exp())), weak_prior, 10)


def negative_binomial(rows: int) -> Model:
    def terms(theta: Tensor, x: Tensor, y: Tensor) -> Tensor:
        size, odds = theta[:, -1:].exp(), theta[:, :-1] @ x.T - theta[:, -1:]
        return size.lgamma() - (y + size).lgamma() + (y + size) * softplus(odds) - y * odds

    x, logs = features(rows)
    rates = torch.distributions.Gamma(3.0, 3.0).sample((rows,)) * (logs + 1).exp()
    return Model(terms, (x, torch.poisson(rates)), weak_prior, 11)


def student(rows: int) -> Model:
    def terms(theta: Tensor, x: Tensor, y: Tensor) -> Tensor:
        noise = torch.distributions.StudentT(
            1 + theta[:, -1:].exp(), theta[:, :-2] @ x.T, theta[:, -2:-1].exp(), validate_args=False
        )
        return -noise.log_prob(y)

    x, means = features(rows)
    return Model(terms, (x, means + 0.5 * torch.distributions.StudentT(3.0).sample((rows,))), weak_prior, 12)


def censored_survival(rows: int) -> Model:
    """Weibull times, of which about four in ten are censored."""

    def terms(theta: Tensor, x: Tensor, log_time: Tensor, has_ended: Tensor) -> Tensor:
        log_hazard = theta[:, -1:].exp() * (log_time - theta[:, :-1] @ x.T)
        return log_hazard.exp() - has_ended * (theta[:, -1:] + log_hazard)

    x, logs = features(rows)
    ends, cuts = logs + torch.empty(rows).exponential_().log() / 1.5, (2.2 * torch.rand(rows) + 1e-3).log()
    return Model(terms, (x, ends.minimum(cuts), (ends < cuts).float()), weak_prior, 11)


def varying_intercepts(rows: int) -> Model:
    """Nine slopes, the groups' intercepts, and the log of their sd, which is half-normal."""

    def terms(theta: Tensor, x: Tensor, group: Tensor, y: Tensor) -> Tensor:
        return logistic_terms(theta[:, :9] @ x.T + theta[:, 9:-1][:, group], y)

    def prior(theta: Tensor) -> Tensor:
        effects, log_sd = theta[:, 9:-1], theta[:, -1]
        squares = effects.square().sum(1) * (-2 * log_sd).exp() + (2 * log_sd).exp()
        return weak_prior(theta[:, :9]) + squares / 2 + (GROUPS - 1) * log_sd

    (x, logits), group = features(rows), torch.randint(GROUPS, (rows,))
    y = (logits + 0.7 * torch.randn(GROUPS)[group]).sigmoid().bernoulli()
    return Model(terms, (x[:, 1:].contiguous(), group, y), prior, GROUPS + 10)


def non_centred(rows: int) -> Model:
    """An intercept, nine slopes, 30 groups' effects over their sd, and the log of that half-normal sd."""

    def terms(theta: Tensor, x: Tensor, group: Tensor, y: Tensor) -> Tensor:
        return logistic_terms(theta[:, :10] @ x.T + (theta[:, 10:-1] * theta[:, -1:].exp())[:, group], y)

    def prior(theta: Tensor) -> Tensor:
        squares = theta[:, 10:-1].square().sum(1) + (2 * theta[:, -1]).exp()
        return weak_prior(theta[:, :10]) + squares / 2 - theta[:, -1]

    (x, logits), group = features(rows), torch.randint(30, (rows,))
    return Model(terms, (x, group, (logits + 0.3 * torch.randn(30)[group]).sigmoid().bernoulli()), prior, 41)


def sorted_by_target(rows: int) -> Model:
    x, logits = features(rows)
    y, order = logits.sigmoid().bernoulli().sort()
    return Model(lambda theta, x, y: logistic_terms(theta @ x.T, y), (x[order], y), weak_prior, 10)


def rare_columns(rows: int) -> Model:
    """Counts, with five more columns that are 1 in 2 to 100 rows. In two of them every count is 0."""
    (x, logs), rare = features(rows), torch.zeros(rows, 5)
    y = torch.poisson(logs.exp())
    for column, count in enumerate((2, 5, 10, 30, 100)):
        chosen = torch.randperm(rows)[:count]
        rare[chosen, column] = 1
        if count in (5, 30):
            y[chosen] = 0
    return Model(poisson_terms, (torch.cat([x, rare], 1), y), weak_prior, 15)


def weighted_rows(rows: int) -> Model:
    """Log-normal weights, whose largest is about a thousand times their median."""

    def terms(theta: Tensor, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        return weights * logistic_terms(theta @ x.T, y)

    x, logits = features(rows)
    return Model(terms, (x, logits.sigmoid().bernoulli(), (1.5 * torch.randn(rows)).exp()), weak_prior, 10)


SIMULATED = {
    build.__name__: build
    for build in (
        poisson,
        negative_binomial,
        student,
        censored_survival,
        varying_intercepts,
        non_centred,
        sorted_by_target,
        rare_columns,
        weighted_rows,
    )
}


def covertype(path: Path | None) -> Model:
    """The paper's model on the training rows of seed 0: 54 weights, the intercept, and log alpha."""

    def prior(theta: Tensor) -> Tensor:
        return theta[:, -1].exp() * (0.01 + theta[:, :-1].square().sum(1) / 2) - (1 + 55 / 2) * theta[:, -1]

    train = load_covertype(path, binary=True, seed=0, dtype=torch.float32).train
    x = torch.cat([train.inputs, torch.ones(len(train.inputs), 1)], 1)
    return Model(
        lambda theta, x, y: logistic_terms(theta[:, :-1] @ x.T, y), (x, train.targets.float()), prior, 56
    )

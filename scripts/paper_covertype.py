"""The paper's Figure 2: test accuracy on Covertype, and the spread, against gradients and time."""

import functools
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from common.runs import CONFIGS
from paper.race import Problem, RaceConfig, race
from paper.race_report import Goal
from torch import Tensor

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import ConfigError, option, parse_config
from bayes_svgd.datasets.covertype import load_covertype
from bayes_svgd.diagnostics.laplace import laplace_approximation, logit_sd_ratio
from bayes_svgd.training.loader import BatchLoader
from bayes_svgd.training.run_folder import file_digest

Rows = tuple[Tensor, ...]  # inputs and targets
LOGITS_PER_BLOCK = 2**17  # they stay in cache
SPREAD_ROWS = 1000


@dataclass(frozen=True, kw_only=True)
class CovertypeConfig(RaceConfig):
    data: Path | None = option(None, "the Covertype file; without it, scikit-learn downloads one")
    minibatch: int = option(help="rows of data a step", minimum=1)
    validation_rows: int = option(help="training rows that the grid search holds out", minimum=1)
    test_rows: int | None = option(None, "judge on only so many of the shuffled test rows", minimum=1)


def accuracy(judged: Rows, particles: Tensor) -> float:
    """That of `predict_proba`, from one class's probability alone: judging takes as long as the runs."""
    weights, intercepts = particles[:, :-2].T.contiguous(), particles[:, -2].contiguous()
    blocks = judged[0].split(max(1, LOGITS_PER_BLOCK // len(particles)))
    probabilities = torch.cat([torch.addmm(intercepts, rows, weights).sigmoid_().mean(1) for rows in blocks])
    return float(((probabilities > 0.5) == judged[1]).double().mean())


def setup(fitted: Rows, judged: Rows, covariance: Tensor, minibatch: int, count: int, seed: int) -> Problem:
    """The spread is judged by `covariance`, that of the coefficients."""
    model = bs.BayesianLogisticRegression(fitted[0].shape[1], count, len(fitted[0]))
    batches = BatchLoader(fitted, minibatch, seed)
    batches.coming(1)  # shuffles off the clock, which takes as long as 200 of the quickest steps

    def sd_ratio(particles: Tensor) -> float:
        return logit_sd_ratio(particles[:, :-1], covariance, judged[0][:SPREAD_ROWS])

    return Problem(model.theta, model, batches, functools.partial(accuracy, judged), sd_ratio)


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(
        CovertypeConfig, argv, default_file=CONFIGS / "paper_covertype.yaml", description=__doc__
    )
    train, test = load_covertype(config.data)
    held_out = config.validation_rows
    if held_out >= len(train):
        raise ConfigError(f"validation_rows must be below the {len(train)} training rows, got {held_out}.")
    inputs, labels = train[:]
    model = bs.BayesianLogisticRegression(inputs.shape[1], 1, len(inputs))
    _, covariance = laplace_approximation(inputs, labels, model.prior_shape, model.prior_rate)
    race(
        config,
        Goal("accuracy", "accuracy", config.goal, higher_is_better=True),
        searched=functools.partial(setup, train[held_out:], train[:held_out], covariance, config.minibatch),
        timed=functools.partial(setup, train[:], test[: config.test_rows], covariance, config.minibatch),
        data_digest=file_digest(config.data) if config.data else "scikit-learn",
    )


if __name__ == "__main__":
    sys.exit(report_errors(main))

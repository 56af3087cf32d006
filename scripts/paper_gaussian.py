"""The paper's Figure 1: MMD to exact draws of N(0, I), and the spread, against gradients and time."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from common.runs import CONFIGS
from paper.race import Problem, RaceConfig, race
from paper.race_report import Goal
from paper.shared import on_batch, standard_gaussian

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config


@dataclass(frozen=True, kw_only=True)
class GaussianConfig(RaceConfig):
    dim: int = option(help="d", minimum=1)
    reference_draws: int = option(help="exact draws that MMD compares with", minimum=2)
    offset: float = option(help="the mean of every coordinate at the start")
    scale: float = option(help="the sd of every coordinate at the start", above=0)


def sd_ratio(particles: torch.Tensor) -> float:
    return float(particles.var(0, correction=0).mean().sqrt())


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(
        GaussianConfig, argv, default_file=CONFIGS / "paper_gaussian.yaml", description=__doc__
    )
    kernel = bs.RBF(2.0 * config.dim)  # the mean squared distance between two draws

    def setup(count: int, seed: int) -> Problem:
        reference = torch.randn(config.reference_draws, config.dim)
        rows = (config.scale * torch.randn(count, config.dim) + config.offset).requires_grad_()
        potential = on_batch(standard_gaussian, rows)
        return Problem(rows, potential, None, lambda x: bs.mmd(x, reference, kernel), sd_ratio)

    race(config, Goal("mmd", "MMD", config.goal, higher_is_better=False), setup, setup)


if __name__ == "__main__":
    sys.exit(report_errors(main))

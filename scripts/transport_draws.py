"""How the kernel Stein discrepancy falls as a transport gives more draws, at no more gradients.

The posterior is that of five parameters of a damped pendulum, from simulated angles. Every gradient solves
its equation of motion.
"""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from common.markdown import markdown
from torch import Tensor

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config

TIMES, TIME_STEP, NOISE, PRIOR_SD = 100, 0.05, 0.5, 0.3


@dataclass(frozen=True)
class Config:
    steps: int = option(300, "T", minimum=1)
    batch_size: int = option(10, "K", minimum=2)
    draws: tuple[int, ...] = option((25, 100, 400, 1600, 6400), "the sizes to judge", minimum=2)
    seed: int = option(0, "of the data, the run and the draws")


def angles(x: Tensor) -> Tensor:
    """`[m, TIMES]`, from the first angle and speed, log stiffness, log damping and a constant torque."""
    angle, speed, path = 1 + x[:, 0], x[:, 1], []
    stiffness, damping = 4 * x[:, 2].exp(), 0.3 * x[:, 3].exp()
    for _ in range(TIMES):
        speed = speed + TIME_STEP * (x[:, 4] - stiffness * angle.sin() - damping * speed)
        path.append(angle := angle + TIME_STEP * speed)
    return torch.stack(path, 1)


def pendulum() -> Callable[[Tensor], Tensor]:
    seen = angles(torch.zeros(1, 5)) + NOISE * torch.randn(TIMES)
    return lambda x: (((angles(x) - seen) / NOISE).square().sum(1) + (x / PRIOR_SD).square().sum(1)) / 2


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(Config, argv, description=__doc__)
    torch.manual_seed(config.seed)
    potential = pendulum()
    x = (PRIOR_SD * torch.randn(config.steps * config.batch_size + 1, 5)).requires_grad_()
    opt = bs.VPSVGD([x], 0.02, batch_size=config.batch_size, num_steps=config.steps, record=True)
    run = bs.train(
        potential,
        opt,
        steps=config.steps,
        scheduler=torch.optim.lr_scheduler.CosineAnnealingLR(opt, config.steps),
    )
    transport = opt.transport()
    exact = bs.sample(potential, PRIOR_SD * torch.randn(100, 5), draws=max(config.draws) // 2).draws
    rows = []
    for count in config.draws:
        started = time.perf_counter()
        (draws,) = transport(PRIOR_SD * torch.randn(count, 5))
        seconds, ratios = time.perf_counter() - started, draws.std(0) / exact.std(0)
        chosen = exact[torch.randperm(len(exact))[:count]]
        scores = [f"{bs.ksd(each, potential):.2f}" for each in (draws, chosen)]
        rows.append([f"{count:,}", f"{seconds:.2f}", *scores, f"{ratios.min():.2f}-{ratios.max():.2f}"])
    print(f"The run took {run.seconds:.1f} s and {run.gradient_evaluations:,} gradients. {transport}\n")
    print(markdown(["draws", "seconds", "KSD", "KSD of as many from sample", "sds over sample's"], rows))


if __name__ == "__main__":
    sys.exit(report_errors(main))

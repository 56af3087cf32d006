"""Running a sampler to convergence. Each method leaves its result in `run.x`, and returns what failed."""

import math

import torch
from torch import Tensor

from bayes_svgd.inference.lost_modes import find_lost_modes
from bayes_svgd.inference.run import Run
from bayes_svgd.inference.verification import GOOD_ERROR, PASSABLE_ERROR, verify
from bayes_svgd.optim import NoisySVGD, WhitenedSVGD

ATTEMPTS = 3
LEAST_STEPS_AN_ATTEMPT = 500

FIRST_WINDOW = 100
LARGEST_R_HAT = 1.05
LARGEST_VARIANCE_ERROR = 0.15


def run_whitened(run: Run, seed: int, verified: bool) -> str | None:
    """Step to a fixed point and test it with Markov chains. If they disagree, restart from their draws."""
    generator = torch.Generator(run.x.device).manual_seed(seed)
    allowance = max(LEAST_STEPS_AN_ATTEMPT, run.budget // ATTEMPTS) if verified else run.budget
    best = None
    for attempt in range(ATTEMPTS):
        sampler = WhitenedSVGD([run.x], seed=0)
        for _ in range(min(allowance, run.budget - run.steps)):
            run.step(sampler, keep_shape=True)
            run.record("residual", sampler.residual)
            if sampler.converged:
                break
        is_last = attempt == ATTEMPTS - 1 or run.steps == run.budget
        if not sampler.converged and is_last:
            break
        if not verified:
            return None
        verdict = verify(run.target, run.x, generator, find_lost_modes(run.target, run.x))
        if sampler.converged and (best is None or verdict.error < best[0].error):
            best = verdict, run.x
        if is_last or (best and best[0].error < GOOD_ERROR):
            break
        run.restart(verdict.restart)
    if best is None:
        return (
            f"the particles were still moving after {run.steps} steps (residual {sampler.residual:.2g}). "
            "Raise steps=, or start nearer the posterior. On a funnel or a thin, curved ridge they may never "
            "settle: reparameterise it, or use NUTS."
        )
    verdict, run.x = best
    if verdict.error < PASSABLE_ERROR:
        return None
    return (
        f"the particles came to rest, but Markov chains started from them find that {verdict.finding}. "
        "Funnels, very heavy tails and separate modes do this. Write hierarchical effects as "
        "mean + scale * z, tighten vague priors, or use more particles; failing that, use NUTS."
    )


def run_noisy(run: Run, seed: int) -> str | None:
    """Step through ever longer windows, until in one the particles have mixed and have the right variance."""
    sampler = NoisySVGD([run.x], seed=seed, sync_seed=False)
    problem = f"{run.budget} steps are too few to judge. Raise steps=, or start nearer the posterior."
    while run.steps < run.budget and not sampler.warmed_up:
        run.step(sampler, keep_shape=False)
    while run.steps < run.budget:
        length = max(FIRST_WINDOW, run.steps // 4)
        halves = [_Averages(run.x), _Averages(run.x)]
        for half in halves:
            for _ in range(length):
                if run.steps == run.budget:
                    return problem
                run.step(sampler, keep_shape=False)
                half.add(run.x, run.gradients)
        r_hat = _split_r_hat(halves)
        spread, error = _worst_spread(halves)
        if not r_hat < LARGEST_R_HAT:
            problem = (
                f"the particles had not mixed after {run.budget} steps (R-hat {r_hat:.2f}). Strong "
                "correlations or separate modes do this. Raise steps=, or use more than "
                f"{run.x.shape[1] + 1} particles and method='whitened', which correlations do not slow."
            )
        elif not error < LARGEST_VARIANCE_ERROR:
            problem = (
                f"the spread check of one coordinate is {spread:.2f}, and should be 1. Use more particles, "
                "and write hierarchical effects as mean + scale * z."
            )
            if sampler.param_groups[0]["lr"] < sampler.defaults["lr"]:
                return problem
            sampler.param_groups[0]["lr"] /= 3  # once, in case the step size is to blame
        else:
            return None
    return problem


class _Averages:
    """Running sums for each particle and coordinate, taken about the cloud's mean at the start."""

    def __init__(self, x: Tensor) -> None:
        self.centre, self.count = x.mean(0), 0
        self.x, self.squares, self.gradients, self.products = x.new_zeros(4, *x.shape)

    def add(self, x: Tensor, gradients: Tensor) -> None:
        centred = x - self.centre
        self.count += 1
        self.x += centred
        self.gradients += gradients
        self.squares.addcmul_(centred, centred)
        self.products.addcmul_(centred, gradients)


def _split_r_hat(halves: list[_Averages]) -> float:
    """The largest over coordinates of sqrt(total variance / variance along one particle's path)."""
    means = torch.cat([half.x / half.count + (half.centre - halves[0].centre) for half in halves])
    within = torch.cat([half.squares / half.count - (half.x / half.count).square() for half in halves])
    return float((1 + means.var(0) / within.mean(0)).sqrt().max())


def _worst_spread(halves: list[_Averages]) -> tuple[float, float]:
    """Each coordinate's mean((x - m) grad F) is 1 under the target: the worst, and its error beyond noise."""
    spreads = torch.cat(
        [(half.products - half.gradients * half.x.mean(0) / half.count) / half.count for half in halves]
    )
    errors = (spreads.mean(0) - 1).abs() - 3 * spreads.std(0) / math.sqrt(len(spreads))
    return float(spreads.mean(0)[errors.argmax()]), float(errors.max())

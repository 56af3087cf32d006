"""Choosing a sampler and its settings for a model, and running it."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import bayes_svgd as bs
from bayes_svgd.training import TrainState, train
from bayes_svgd.training.checkpoint import Checkpoint
from bayes_svgd.training.phases import PhasedBatches

SAMPLERS = ("auto", "whitened", "noisy", "svgd", "gb")


@dataclass(frozen=True)
class Plan:
    sampler: str
    num_particles: int
    steps: int
    batch_size: int | None
    minibatch_steps: int
    lr: float


def make_plan(estimator: Any, dimension: int, num_data: int, is_linear: bool) -> Plan:
    """Fill in what the estimator's parameters leave open, for `dimension` numbers a particle."""
    sampler = estimator.sampler
    if sampler == "auto":
        sampler = "whitened" if is_linear and dimension <= 400 else "noisy"
    steps = estimator.max_iter or 1000
    return Plan(
        sampler,
        estimator.n_particles or (max(100, 2 * dimension) if sampler == "whitened" else 20),
        steps,
        estimator.batch_size,
        steps,
        estimator.learning_rate or (1.0 if sampler == "whitened" else 0.003),
    )


def fit_particles(
    plan: Plan,
    model: Any,
    inputs: Tensor,
    targets: Tensor,
    seed: int,
    checkpoint: Checkpoint | None,
    progress: bool,
) -> tuple[TrainState, bool | None]:
    """Move the particles of `model`; returns how far the run went, and whether it converged."""
    optimizer = _new_sampler(plan, model, seed)
    batches = PhasedBatches(inputs, targets, plan.batch_size, plan.minibatch_steps, seed)
    parts = {"model": model, "optimizer": optimizer, "batches": batches}
    with (
        checkpoint.resuming(parts, plan.steps) if checkpoint else nullcontext((None, None)) as (state, saving)
    ):
        state = train(
            model.potential,
            optimizer,
            batches,
            plan.steps,
            callbacks=[saving] if saving else [],
            state=state,
            until_converged=True,
            progress=progress,
        )
    return state, getattr(optimizer, "converged", None)


def _new_sampler(plan: Plan, model: Any, seed: int) -> torch.optim.Optimizer:
    keywords = {"lr": plan.lr, "seed": seed, "sync_seed": False}
    if plan.sampler == "whitened":
        return bs.WhitenedSVGD(model.parameters(), lr=plan.lr)
    if plan.sampler == "noisy":
        return bs.NoisySVGD(model.parameters(), **keywords)
    if plan.sampler == "gb":
        return bs.GBSVGD(model.parameters(), batch_size=max(1, plan.num_particles // 4), **keywords)
    return bs.SVGD(model.parameters(), **keywords)

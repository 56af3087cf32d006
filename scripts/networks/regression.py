"""One regression network trained by one recipe on one split, and stopped by its validation rows."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from common.runs import start_run
from common.sweep import Run
from torch import nn

import bayes_svgd as bs
from bayes_svgd.cli.config import option
from bayes_svgd.datasets.splits import LabelledRows, split_rows
from bayes_svgd.training import Callback, TrainState, run_loop
from bayes_svgd.training.loader import BatchLoader

HELD_OUT = 0.1  # of all rows for testing, then of the rest for validation


@dataclass(frozen=True, kw_only=True)
class UciConfig:
    data: Path | None = option(None, "folder of NAME.txt tables, the target in the last column")
    out: Path = option(help="folder for the results; an interrupted run goes on from it")
    sets: tuple[str, ...] = option(help="names of the tables")
    splits: int = option(help="seeded 90/10 splits of each", minimum=2)
    hidden: int = option(help="ReLU units", minimum=1)
    particles: int = option(help="particles, and members of the ensemble", minimum=2)
    rows_per_step: int = option(help="rows in a minibatch", minimum=1)
    steps: int = option(help="length of the cosine schedule", minimum=1)
    initial_prior_sd: float = option(help="where the learnt prior starts", above=0)
    prior_lr_factor: float = option(help="lr of the prior's precision, relative to the rest", above=0)
    svgd_lrs: dict[str, float] = option(help="SVGD recipes: bandwidth rule to lr")
    noisy_lrs: tuple[float, ...] = option(help="NoisySVGD recipes; SVGD takes the first half of their steps")
    ensemble_lrs: tuple[float, ...] = option(help="Adam recipes on the same model")
    fixed_prior_ensemble_lrs: tuple[float, ...] = option(help="Adam recipes with plain weight decay, N(0, 1)")
    evaluations: int = option(help="how often the validation rows are scored", minimum=1)


class Recipe(NamedTuple):
    method: Literal["svgd", "noisy", "ensemble"]
    lr: float
    variant: str = ""  # SVGD's bandwidth rule, or "fixed_prior" for an ensemble

    def __str__(self) -> str:
        return "/".join(filter(None, [self.method, self.variant, f"{self.lr:g}"]))


WARM_UP = Recipe("svgd", 0.02, "median_log")


class Problem(NamedTuple):
    """Rows standardised by those in `fit`. `scale` is the target's sd in its own units."""

    fit: LabelledRows
    validation: LabelledRows
    test: LabelledRows
    scale: float


def recipes(config: UciConfig) -> list[Recipe]:
    return [
        *(Recipe("svgd", lr, bandwidth) for bandwidth, lr in config.svgd_lrs.items()),
        *(Recipe("noisy", lr) for lr in config.noisy_lrs),
        *(Recipe("ensemble", lr) for lr in config.ensemble_lrs),
        *(Recipe("ensemble", lr, "fixed_prior") for lr in config.fixed_prior_ensemble_lrs),
    ]


def split_table(table: np.ndarray, seed: int) -> Problem:
    training, test = (table[rows] for rows in split_rows(len(table), HELD_OUT, seed))
    fit, validation = (training[rows] for rows in split_rows(len(training), HELD_OUT, seed))
    mean, sd = fit.mean(0), fit.std(0)
    sd[sd == 0] = 1

    def standardise(part: np.ndarray) -> LabelledRows:
        values = torch.from_numpy((part - mean) / sd).float()
        return LabelledRows(values[:, :-1], values[:, -1])

    return Problem(standardise(fit), standardise(validation), standardise(test), float(sd[-1]))


def fit_and_score(config: UciConfig, recipe: Recipe, problem: Problem, seed: int) -> Run:
    """Scores in the target's units at the best step: of "all" networks together, and of the "first" alone."""
    start_run(seed)
    model = _build_model(config, recipe, problem.fit)
    batches = BatchLoader((problem.fit.inputs, problem.fit.targets), config.rows_per_step, seed)
    views = {"all": None, "first": slice(1)} if recipe.method == "ensemble" else {"all": None}
    validation = problem.validation
    best: Run = {}

    def keep_best(state: TrainState) -> None:
        for view, particles in views.items():
            score = model.log_likelihood(validation.inputs, validation.targets, particles).item()
            if score > best.get(f"{view} validation", [-math.inf])[0]:
                scores: Run = {
                    "validation": [score],
                    "step": [state.step],
                    **_score(model, problem, particles),
                }
                best.update({f"{view} {name}": values for name, values in scores.items()})

    def run(stage: Recipe, steps: int, callbacks: list[Callback]) -> None:
        optimizer = _build_optimizer(config, stage, model)
        decay = (
            None if stage.method == "noisy" else torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        )
        run_loop(model.potential, optimizer, batches, steps, scheduler=decay, callbacks=callbacks)

    # From a random start NoisySVGD takes far longer than SVGD to fit the data.
    warm_up = config.steps // 2 if recipe.method == "noisy" else 0
    try:
        if warm_up:
            run(WARM_UP, warm_up, [])
        run(recipe, config.steps - warm_up, [Callback(keep_best, max(config.steps // config.evaluations, 1))])
    except bs.NonFiniteError:
        return {}
    return best


def _build_model(config: UciConfig, recipe: Recipe, rows: LabelledRows) -> "bs.ParticleModule":
    width = config.hidden
    network = nn.Sequential(
        nn.Linear(rows.inputs.shape[1], width), nn.ReLU(), nn.Linear(width, 1), nn.Flatten(0)
    )
    prior = bs.GaussianPrior(
        1.0 if recipe.variant == "fixed_prior" else None, initial_sd=config.initial_prior_sd
    )
    return bs.ParticleModule(
        network, config.particles, likelihood=bs.GaussianLikelihood(), prior=prior, num_data=len(rows)
    )


def _build_optimizer(config: UciConfig, recipe: Recipe, model: "bs.ParticleModule") -> torch.optim.Optimizer:
    rest = [values for name, values in model.named_parameters() if not name.startswith("prior.")]
    groups: list[dict[str, object]] = [{"params": rest}]
    if recipe.variant != "fixed_prior":
        groups.append({"params": list(model.prior.parameters()), "lr": recipe.lr * config.prior_lr_factor})
    if recipe.method == "svgd":
        return bs.SVGD(groups, recipe.lr, kernel=bs.RBF(recipe.variant), step_rule="adam")
    if recipe.method == "noisy":
        return bs.NoisySVGD(groups, recipe.lr)
    # Adam works entry by entry, so on stacked weights it trains independent networks.
    return torch.optim.Adam(groups, recipe.lr, fused=True)


def _score(model: "bs.ParticleModule", problem: Problem, particles: slice | None) -> Run:
    inputs, targets = problem.test.tensors
    prediction = model.predict(inputs, particles, block_rows=len(inputs))
    return {
        "rmse": [(prediction.mean - targets).square().mean().sqrt().item() * problem.scale],
        "log_likelihood": [model.log_likelihood(inputs, targets, particles).item() - math.log(problem.scale)],
        "cdf": [round(value, 4) for value in model.predict_cdf(inputs, targets, particles).tolist()],
    }

"""One regression network trained by one recipe on one split, and stopped by its validation rows."""

import math
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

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
CLOCK = time.process_time  # every run has one thread, and other work on the machine should not count
_TRIAL_STEPS = 300


@dataclass(frozen=True, kw_only=True)
class UciConfig:
    data: Path | None = option(None, "folder of NAME.txt tables, the target in the last column")
    out: Path = option(help="folder for the results; an interrupted run goes on from it")
    sets: tuple[str, ...] = option(help="names of the tables")
    splits: int = option(help="seeded 90/10 splits of each", minimum=2)
    first_split: int = option(0, "seed of the first of them", minimum=0)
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
    estimator: bool = option(True, "also fit SVGDRegressor, and give the ensemble as much time")
    estimator_steps: int | None = option(None, "its max_iter; by default its own", minimum=1)
    long_rows_per_step: int = option(256, "rows in a minibatch of that longer ensemble", minimum=1)


class Recipe(NamedTuple):
    method: Literal["svgd", "noisy", "ensemble", "long_ensemble", "estimator"]
    lr: float = 0.0
    variant: str = ""  # SVGD's bandwidth rule, or "fixed_prior" for an ensemble

    def __str__(self) -> str:
        return "/".join(filter(None, [self.method, self.variant, f"{self.lr:g}" if self.lr else ""]))


WARM_UP = Recipe("svgd", 0.02, "median_log")


class Problem(NamedTuple):
    """Rows standardised by those in `fit`. `scale` is the target's sd in its own units."""

    fit: LabelledRows
    validation: LabelledRows
    test: LabelledRows
    scale: float

    @property
    def training(self) -> LabelledRows:
        return LabelledRows(*map(torch.cat, zip(self.fit.tensors, self.validation.tensors, strict=True)))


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
    state = TrainState()
    model = _build_model(config, recipe, problem.fit)
    batches = BatchLoader((problem.fit.inputs, problem.fit.targets), config.rows_per_step, seed)
    views = {"all": None, "first": slice(1)} if recipe.method == "ensemble" else {"all": None}
    validation = problem.validation
    best: Run = {}

    def keep_best(state: TrainState) -> None:
        for view, particles in views.items():
            held_out = model.log_likelihood(validation.inputs, validation.targets, particles).item()
            if held_out > best.get(f"{view} validation", [-math.inf])[0]:
                scores: Run = {
                    "validation": [held_out],
                    "step": [state.step],
                    **score(model, problem, particles),
                }
                best.update({f"{view} {name}": values for name, values in scores.items()})

    def run(stage: Recipe, steps: int, callbacks: list[Callback]) -> None:
        optimizer = _build_optimizer(config, stage, model)
        decay = (
            None if stage.method == "noisy" else torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        )
        state.seconds += run_loop(
            model, optimizer, batches, steps, scheduler=decay, callbacks=callbacks, clock=CLOCK
        ).seconds

    # From a random start NoisySVGD takes far longer than SVGD to fit the data.
    warm_up = config.steps // 2 if recipe.method == "noisy" else 0
    try:
        if warm_up:
            run(WARM_UP, warm_up, [])
        run(recipe, config.steps - warm_up, [Callback(keep_best, max(config.steps // config.evaluations, 1))])
    except bs.NonFiniteError:
        return {}
    return best | {"seconds": [state.seconds]}


def fit_in_time(config: UciConfig, recipe: Recipe, problem: Problem, seed: int, seconds: float) -> Run:
    """`fit_and_score` with as many steps as fill the time, going by a short trial."""
    trial = replace(
        config, steps=min(_TRIAL_STEPS, config.steps), evaluations=1, rows_per_step=config.long_rows_per_step
    )
    pace = fit_and_score(trial, recipe, problem, seed)["seconds"][0] / trial.steps
    longer = replace(trial, steps=math.ceil(seconds / pace), evaluations=config.evaluations)
    return fit_and_score(longer, recipe, problem, seed)


def fit_estimator(problem: Problem, seed: int, hidden: int, **options: Any) -> Run:
    """It needs no validation rows, so it learns from them too."""
    start_run(seed)
    inputs, targets = (part.numpy() for part in problem.training.tensors)
    estimator, started = bs.SVGDRegressor((hidden,), random_state=seed, **options), CLOCK()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.ConvergenceWarning)  # it is recorded below
        estimator.fit(inputs, targets)
    seconds = CLOCK() - started
    inputs, targets = (part.numpy() for part in problem.test.tensors)
    scores = in_own_units(
        problem,
        estimator.predict(inputs),
        estimator.log_likelihood(inputs, targets).mean(),
        estimator.predict_cdf(inputs, targets),
    )
    named = {f"all {name}": values for name, values in scores.items()}
    return named | {"seconds": [seconds], "converged": [float(bool(estimator.converged_))]}


def in_own_units(problem: Problem, means: Any, log_likelihood: Any, cdf: Any) -> Run:
    """From the test rows' predictions of the standardised target."""
    errors = np.asarray(means) - problem.test.targets.numpy()
    return {
        "rmse": [float(np.sqrt(np.mean(errors**2))) * problem.scale],
        "log_likelihood": [float(log_likelihood) - math.log(problem.scale)],
        "cdf": [round(value, 4) for value in cdf.tolist()],
    }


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


def score(model: "bs.ParticleModule", problem: Problem, particles: slice | None = None) -> Run:
    inputs, targets = problem.test.tensors
    return in_own_units(
        problem,
        model.predict(inputs, particles).mean,
        model.log_likelihood(inputs, targets, particles),
        model.predict_cdf(inputs, targets, particles),
    )

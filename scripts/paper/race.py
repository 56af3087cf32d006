"""Figures 1 and 2: the paper's samplers, each at its best step size, and WhitenedSVGD race to a quality."""

import functools
import math
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common.runs import start_run
from common.sweep import Run, Sweep
from torch import Tensor
from tqdm import tqdm

import bayes_svgd as bs
from bayes_svgd.cli.config import ConfigError, as_dict, option, to_yaml
from bayes_svgd.diagnostics import plots
from bayes_svgd.optim.whitened.sampler import UnsettledWarning
from bayes_svgd.training import Callback, TrainState, run_loop
from bayes_svgd.training.archive import write_text
from bayes_svgd.training.samplers import new_sampler, rows_needed
from paper import race_report, shared
from paper.race_report import Goal
from paper.shared import Sampler

# These choose the runs or shape the report. Every other setting changes what a run gives.
_FREE_SETTINGS = {"out", "particles", "runs", "search_runs", "grid", "goal", "retime", "clock", "data"}


@dataclass(frozen=True, kw_only=True)
class RaceConfig:
    out: Path = option(help="folder for the results; finished runs in it are reused")
    particles: tuple[int, ...] = option(help="each n to try", minimum=1)
    runs: tuple[int, ...] = option(help="timed runs at each n", minimum=2)
    search_runs: tuple[int, ...] = option(help="runs for each step size of the grid, at each n", minimum=1)
    grid: tuple[float, ...] = option(help="step sizes to search", above=0)
    goal: float = option(help="the fixed quality to reach", above=0)
    steps: int = option(help="T, the steps of a run", minimum=1)
    batch_size: int = option(help="K of GB-SVGD and WhitenedSVGD", minimum=1)
    vp_batch_size: int = option(help="K of VP-SVGD", minimum=1)
    step_rule: str = option(help="sgd, adam or adagrad_momentum")
    bandwidth: float = option(help="h of the Laplace kernel", above=0)
    evaluations: int = option(help="how many steps to judge, evenly spaced in log step", minimum=2)
    seed: int = option(0, "seed of the first run", minimum=0)
    clock: race_report.Clock = option("wall", "the clock of the plot and the verdict")
    retime: bool = option(False, "discard the timed runs and repeat them; the grid search is kept")

    def __post_init__(self) -> None:
        shared.require_distinct(self, "particles", "grid")
        for name in ("runs", "search_runs"):
            if len(getattr(self, name)) != len(self.particles):
                raise ConfigError(
                    f"{name} needs a number for each of particles {list(self.particles)}, "
                    f"got {list(getattr(self, name))}."
                )
        if self.batch_size > min(self.particles):
            raise ConfigError(
                f"batch_size {self.batch_size} exceeds particles {min(self.particles)}; lower it."
            )


@dataclass(frozen=True)
class Problem:
    """A fresh start: the rows to move, what `train` needs, and how to judge the output particles.

    `sd_ratio` compares their spread with the posterior's, and should be 1.
    """

    rows: Tensor
    potential: Callable[..., Tensor]
    batches: Iterable[Sequence[Any]] | None
    quality: Callable[[Tensor], float]
    sd_ratio: Callable[[Tensor], float]


Setup = Callable[[int, int], Problem]  # from the number of rows and the seed


def race(config: RaceConfig, goal: Goal, searched: Setup, timed: Setup, data_digest: str = "") -> None:
    """Search the step sizes on `searched`, time `timed`, write the results and print the report."""
    shared = {key: value for key, value in as_dict(config).items() if key not in _FREE_SETTINGS}
    shared["data"] = data_digest
    machine = f"{platform.node()}, torch {torch.__version__}"
    search = Sweep(config.out / "search.json", shared)
    timings = Sweep(config.out / "timed.json", shared | {"machine": machine}, restart=config.retime)

    step_sizes, grid = _search(config, goal, searched, search)
    write_text(config.out / "search.csv", grid.to_csv(index=False))
    d = timed(2, config.seed).rows.shape[1]
    step_sizes |= {(n, "whitened"): 1.0 for n in config.particles if n > d + 1}  # it has nothing to tune
    results = _time(config, timed, timings, step_sizes)
    write_text(config.out / "results.csv", results.rename(columns={"quality": goal.name}).to_csv(index=False))
    write_text(config.out / "config.yaml", to_yaml(config))
    plots.save(race_report.plot(results, goal, config.clock), config.out / "plot.png")
    report = race_report.tables(results, goal, config.clock)
    write_text(config.out / "report.md", report)
    print(report, end="")


def _search(
    config: RaceConfig, goal: Goal, setup: Setup, sweep: Sweep
) -> tuple[dict[tuple[int, Sampler], float], pd.DataFrame]:
    """For each n and sampler, the step size that meets the goal in the fewest steps, or else ends best."""
    chosen, table = {}, []
    jobs = [
        (*job, s) for job in zip(config.particles, config.search_runs, strict=True) for s in shared.SAMPLERS
    ]
    for particles, count, sampler in tqdm(jobs, "grid search", disable=None):
        seeds = [shared.SEARCH_SEED + config.seed + index for index in range(count)]
        costs: dict[float, tuple[float, ...]] = {}
        for lr in config.grid:
            runs = [_stored_run(sweep, config, setup, particles, sampler, lr, seed) for seed in seeds]
            steps, final = math.inf, math.nan
            if all(runs):
                curves = np.array([run["quality"] for run in runs])
                steps = goal.cost_to_reach(goal.cautious_mean(curves), np.array(runs[0]["step"]))
                final = curves[:, -1].mean()
            costs[lr] = (steps, goal.shortfall(final) if all(runs) else math.inf)
            table.append((particles, sampler, lr, steps, final))
        chosen[particles, sampler] = shared.best_of_grid(
            costs, f"{shared.LABELS[sampler]} at n = {particles}"
        )
    columns = ["particles", "sampler", "lr", "steps_to_goal", f"final_{goal.name}"]
    return chosen, pd.DataFrame(table, columns=columns)


def _time(
    config: RaceConfig, setup: Setup, sweep: Sweep, step_sizes: dict[tuple[int, Sampler], float]
) -> pd.DataFrame:
    # The samplers take turns, so a change in the machine's load falls on all of them alike.
    jobs = [
        (particles, sampler, config.seed + index)
        for particles, count in zip(config.particles, config.runs, strict=True)
        for index in range(count)
        for n, sampler in step_sizes
        if n == particles
    ]
    frames = []
    for particles, sampler, seed in tqdm(jobs, "timed runs", disable=None):
        lr = step_sizes[particles, sampler]
        compute = functools.partial(run_once, config, setup, particles, sampler, lr, seed)
        # Runs that were kept without their spread are repeated.
        run = sweep.run(compute, n=particles, sampler=sampler, lr=lr, seed=seed, with_spread=True)
        if not run:
            raise ValueError(
                f"{shared.LABELS[sampler]} diverged at n = {particles}, seed {seed}, with the chosen step "
                f"size {lr:g}. Raise search_runs, or take that value out of the grid."
            )
        frames.append(
            pd.DataFrame({"particles": particles, "sampler": sampler, "lr": lr, "seed": seed, **run})
        )
    return pd.concat(frames, ignore_index=True)


def _stored_run(
    sweep: Sweep, config: RaceConfig, setup: Setup, particles: int, sampler: Sampler, lr: float, seed: int
) -> Run:
    compute = functools.partial(run_once, config, setup, particles, sampler, lr, seed)
    return sweep.run(compute, n=particles, sampler=sampler, lr=lr, seed=seed)


def run_once(config: RaceConfig, setup: Setup, particles: int, sampler: Sampler, lr: float, seed: int) -> Run:
    """One run on one thread. The clocks stop while particles are copied; they are judged after the end."""
    batch_size = config.vp_batch_size if sampler == "vp" else config.batch_size
    steps = config.steps

    def start(steps: int) -> tuple[Problem, Any]:
        start_run(seed)
        problem = setup(rows_needed(sampler, particles, batch_size, steps), seed)
        if sampler == "whitened":
            return problem, bs.WhitenedSVGD([problem.rows], lr, batch_size=batch_size, seed=seed)
        rules: dict[str, Any] = {"kernel": bs.Laplace(config.bandwidth), "step_rule": config.step_rule}
        return problem, new_sampler(
            sampler, [problem.rows], sources=batch_size, steps=steps, lr=lr, seed=seed, **rules
        )

    records: list[tuple[float, ...]] = []
    snapshots: list[Tensor] = []
    cpu_seconds, resumed = 0.0, 0.0

    def record(state: TrainState) -> None:
        nonlocal cpu_seconds, resumed
        if state.step > 0:
            cpu_seconds += time.process_time() - resumed
        records.append((state.step, state.seconds, cpu_seconds, state.gradient_evaluations))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnsettledWarning)  # the plots show it
            snapshots.extend(optimizer.particles())
        resumed = time.process_time()

    judged = {0, *np.geomspace(1, steps, config.evaluations).round().astype(int).tolist()}
    try:
        problem, optimizer = start(2)  # a throwaway run loads the compiled code off the clock
        run_loop(problem.potential, optimizer, problem.batches, 2)
        problem, optimizer = start(steps)
        run_loop(problem.potential, optimizer, problem.batches, steps, callbacks=[Callback(record, judged)])
    except FloatingPointError:
        return {}
    if not snapshots[-1].isfinite().all():
        return {}
    names = ("step", "wall_seconds", "cpu_seconds", "gradient_evaluations")
    run = dict(zip(names, map(list, zip(*records, strict=True)), strict=True))
    judges = {"quality": problem.quality, "sd_ratio": problem.sd_ratio}
    return run | {name: list(map(judge, snapshots)) for name, judge in judges.items()}

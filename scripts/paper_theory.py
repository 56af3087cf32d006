"""The paper's rates: squared KSD against n and against KT, with fitted slopes beside the proved ones."""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from common.runs import CONFIGS, start_run
from common.sweep import Run, Sweep
from paper import shared, theory_report
from paper.shared import Sampler
from torch import Tensor
from tqdm import tqdm

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import ConfigError, option, parse_config, to_yaml
from bayes_svgd.diagnostics import plots
from bayes_svgd.training import Callback, TrainState, run_loop
from bayes_svgd.training.archive import write_text
from bayes_svgd.training.samplers import new_sampler, rows_needed


def quadratic(x: Tensor) -> Tensor:
    """N(m, I) with |m| = 1: as far as |grad F(0)| <= sqrt(L) allows. At m = 0 the start is nearly right."""
    return shared.standard_gaussian(x - x.shape[-1] ** -0.5)


def hyperbolic(x: Tensor) -> Tensor:
    return (1 + 2 * quadratic(x)).sqrt()


# The potential and its growth exponent alpha. Both have L = 1.
TARGETS: dict[str, tuple[Callable[[Tensor], Tensor], float]] = {
    "sub-Gaussian": (quadratic, 2.0),
    "sub-exponential": (hyperbolic, 1.0),
}


@dataclass(frozen=True, kw_only=True)
class TheoryConfig:
    out: Path = option(help="folder for the results; finished runs in it are reused")
    dim: int = option(help="d", minimum=1)
    bandwidth: float = option(help="h of the RBF kernel, for the samplers and for KSD", above=0)
    vp_particles: tuple[int, ...] = option(help="each n for VP-SVGD, with its corollary's KT", minimum=2)
    gb_particles: tuple[int, ...] = option(help="each n for GB-SVGD, with its corollary's KT", minimum=2)
    budgets: tuple[int, ...] = option(help="each KT to try at a fixed n", minimum=1)
    fixed_particles: int = option(help="that fixed n", minimum=2)
    vp_batch_size: int = option(help="K of VP-SVGD", minimum=1)
    gb_batch_size: int = option(help="K of GB-SVGD", minimum=1)
    grid: tuple[float, ...] = option(
        help="constants c to search, for the step size c (Kd)^eta / T^(1-eta)", above=0
    )
    search_runs: int = option(help="runs for each constant", minimum=1)
    runs: int = option(help="runs for each point", minimum=2)
    seed: int = option(0, "seed of the first run", minimum=0)

    def __post_init__(self) -> None:
        shared.require_distinct(self, "grid")
        shared.require_distinct(self, "vp_particles", "gb_particles", "budgets", at_least=2)
        if max(self.budgets) >= self.fixed_particles:
            raise ConfigError(
                f"GB-SVGD's theorem needs n > KT: raise fixed_particles ({self.fixed_particles}) "
                f"above the largest of budgets ({max(self.budgets)})."
            )


@dataclass(frozen=True)
class Point:
    target: str
    sampler: Sampler
    against: Literal["n", "KT"]
    particles: int
    batch_size: int
    steps: int


def curve(config: TheoryConfig, target: str, sampler: Sampler, against: Literal["n", "KT"]) -> list[Point]:
    alpha = TARGETS[target][1]
    if against == "KT":
        sizes = [(config.fixed_particles, budget) for budget in config.budgets]
    elif sampler == "vp":
        sizes = [(n, bs.vp_budget(n, config.dim, alpha)) for n in config.vp_particles]
    else:
        sizes = [(n, bs.gb_budget(n)) for n in config.gb_particles]
    batch_size = config.vp_batch_size if sampler == "vp" else config.gb_batch_size
    return [
        Point(target, sampler, against, n, batch_size, math.ceil(kt / batch_size)) for n, kt in sorted(sizes)
    ]


def output_steps(steps: int, seed: int) -> dict[int, float]:
    """Steps and weights whose weighted sum is unbiased for the mean over S uniform on 0..T-1.

    One S a run would do, but the mean is ruled by the rare early S. So one is drawn from each of
    [0, 1), [1, 3), [3, 9), ... and weighted by that range's share.
    """
    edges = [
        0,
        *itertools.takewhile(lambda edge: edge < steps, (3**power for power in itertools.count())),
        steps,
    ]
    random = np.random.default_rng(seed)
    return {int(random.integers(low, high)): (high - low) / steps for low, high in itertools.pairwise(edges)}


def run_once(config: TheoryConfig, point: Point, constant: float, seed: int) -> Run:
    """The squared KSD of the paper's output, averaged over S.

    Against n it is the V statistic, that of the empirical measure. Against KT it is the U statistic,
    unbiased for that of the law from which VP-SVGD's real particles are independent draws.
    """
    start_run(seed)
    potential, alpha = TARGETS[point.target]
    kernel = bs.RBF(config.bandwidth)
    lr = constant * bs.paper_step_size(point.batch_size, config.dim, point.steps, alpha)
    count = rows_needed(point.sampler, point.particles, point.batch_size, point.steps)
    rows = bs.uniform_ball(count, config.dim).requires_grad_()
    optimizer = new_sampler(
        point.sampler,
        [rows],
        sources=point.batch_size,
        steps=point.steps,
        lr=lr,
        kernel=kernel,
        step_rule="sgd",
        seed=seed,
    )
    weights, snapshots = output_steps(point.steps, seed), {}

    def keep(state: TrainState) -> None:
        (snapshots[state.step],) = optimizer.particles()

    try:
        run_loop(
            shared.on_batch(potential, rows),
            optimizer,
            None,
            max(weights),
            callbacks=[Callback(keep, weights)],
        )
    except FloatingPointError:
        return {}
    if not all(potential(particles).isfinite().all() for particles in snapshots.values()):
        return {}
    statistic: Literal["v", "u"] = "v" if point.against == "n" else "u"
    mean = sum(
        weight * bs.ksd(snapshots[step], potential, kernel, statistic=statistic, squared=True)
        for step, weight in weights.items()
    )
    return {"lr": [lr], "ksd_squared": [mean]}


def measure(config: TheoryConfig, sweep: Sweep, point: Point, seeds: range, constant: float) -> pd.DataFrame:
    """A row for each seed; one that diverged has an infinite KSD."""
    rows = []
    for seed in seeds:
        name = asdict(point) | {"constant": constant, "seed": seed}
        run = sweep.run(functools.partial(run_once, config, point, constant, seed), **name)
        rows.append(name | {"ksd_squared": math.inf} | {column: values[0] for column, values in run.items()})
    return pd.DataFrame(rows).assign(alpha=TARGETS[point.target][1])


def up_to_first_rise(
    trial: Callable[[float], pd.DataFrame], grid: Sequence[float]
) -> dict[float, pd.DataFrame]:
    """Try growing constants until KSD rises. It falls again later, but only because the particles scatter."""
    trials, previous = {}, math.inf
    for constant in sorted(grid):
        trials[constant] = trial(constant)
        mean = trials[constant]["ksd_squared"].mean()
        if mean >= previous:
            break
        previous = mean
    return trials


def main(argv: Sequence[str] | None = None) -> None:
    default_file = CONFIGS / "paper_theory.yaml"
    config = parse_config(TheoryConfig, argv, default_file=default_file, description=__doc__)
    sweep = Sweep(config.out / "runs.json", {"dim": config.dim, "bandwidth": config.bandwidth})
    seeds = range(config.seed, config.seed + config.runs)
    search_seeds = range(
        shared.SEARCH_SEED + config.seed, shared.SEARCH_SEED + config.seed + config.search_runs
    )
    curves = [
        curve(config, target, sampler, against)
        for target in TARGETS
        for sampler in shared.SAMPLERS[1:]
        for against in ("n", "KT")
    ]
    searched: list[pd.DataFrame] = []
    measured: list[pd.DataFrame] = []
    for points in tqdm(curves, "curves", disable=None):
        # One constant serves a whole curve, since tuning each point would change the schedule.
        middle = points[(len(points) - 1) // 2]
        trials = up_to_first_rise(
            functools.partial(measure, config, sweep, middle, search_seeds), config.grid
        )
        what = f"{shared.LABELS[middle.sampler]} ({middle.target}, against {middle.against})"
        best = shared.best_of_grid({c: (runs["ksd_squared"].mean(),) for c, runs in trials.items()}, what)
        searched += trials.values()
        measured += [measure(config, sweep, point, seeds, best) for point in points]

    results = pd.concat(measured, ignore_index=True)
    write_text(config.out / "search.csv", pd.concat(searched).to_csv(index=False))
    write_text(config.out / "results.csv", results.to_csv(index=False))
    write_text(config.out / "config.yaml", to_yaml(config))
    plots.save(theory_report.plot(results), config.out / "plot.png")
    report = theory_report.table(results)
    write_text(config.out / "report.md", report)
    print(report, end="")


if __name__ == "__main__":
    sys.exit(report_errors(main))

"""The plot, the table and the verdict of a race, from one row for each judged step of each run."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from common.markdown import markdown
from matplotlib.figure import Figure

from bayes_svgd.diagnostics import plots
from paper import shared

Clock = Literal["wall", "cpu"]


@dataclass(frozen=True)
class Goal:
    """A fixed quality. `name` heads its column in the CSV."""

    name: str
    label: str
    value: float
    higher_is_better: bool

    def __str__(self) -> str:
        return f"{self.label} {'≥' if self.higher_is_better else '≤'} {self.value:g}"

    def shortfall(self, quality: Any) -> Any:
        return self.value - quality if self.higher_is_better else quality - self.value

    def cautious_mean(self, curves: np.ndarray) -> np.ndarray:
        """The mean of `[runs, steps]`, made worse by a standard error so that lucky runs do not pass."""
        error = curves.std(0) / math.sqrt(max(len(curves) - 1, 1))
        return curves.mean(0) + (-error if self.higher_is_better else error)

    def cost_to_reach(self, quality: np.ndarray, cost: np.ndarray) -> float:
        """The cost from which the curve meets the goal to its end, interpolated; infinite if it ends short.

        The first crossing would reward a large step size for a lucky swing.
        """
        gap = self.shortfall(quality)
        short = np.flatnonzero(~(gap <= 0))
        if len(short) == 0:
            return float(cost[0])
        last = short[-1]
        if last == len(gap) - 1:
            return math.inf
        return float(cost[last] + (cost[last + 1] - cost[last]) * gap[last] / (gap[last] - gap[last + 1]))


RIGHT_SPREAD = Goal("sd_error", "sd error", 0.15, higher_is_better=False)


def plot(results: pd.DataFrame, goal: Goal, clock: Clock) -> Figure:
    """For each n, a row of quality and one of spread, against each cost. Bands are 95% intervals."""
    figure, axes = plots.new_figure(2 * results["particles"].nunique(), 3, (3.4, 2.3))
    seconds = "seconds" if clock == "wall" else "CPU seconds"
    costs = {"gradient_evaluations": "gradients", f"{clock}_seconds": seconds, "step": "iterations"}
    scores = [("quality", goal.label, goal.value), ("sd_ratio", "sd ratio", 1.0)]
    rows = itertools.product(results[results["step"] > 0].groupby("particles"), scores)
    for row, ((particles, at_n), (score, name, wanted)) in zip(axes, rows, strict=True):
        is_linear = score == "quality" and goal.higher_is_better
        for axis, (cost, label) in zip(row, costs.items(), strict=True):
            for sampler, runs in at_n.groupby("sampler", sort=False):
                mean, margin = shared.mean_interval(_matrix(runs, score))
                x, colour = _matrix(runs, cost).mean(0), shared.COLOURS[sampler]
                axis.plot(x, mean, color=colour, label=shared.LABELS[sampler])
                axis.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.25, linewidth=0)
            axis.axhline(wanted, **plots.GUIDE, label="goal")
            axis.set(xscale="log", yscale="linear" if is_linear else "log", xlabel=label)
        row[0].set_ylabel(f"{name}, n = {particles:,}")
    figure.legend(*axes[-1, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def tables(results: pd.DataFrame, goal: Goal, clock: Clock) -> str:
    """Markdown: what each sampler spent to reach the goal, then GB-SVGD against SVGD."""
    spent, verdicts = [], []
    for particles, at_n in results.groupby("particles"):
        by_sampler = dict(list(at_n.groupby("sampler", sort=False)))
        spent += [[f"{particles:,}", *_spending(runs, goal)] for runs in by_sampler.values()]
        verdicts.append([f"{particles:,}", *_verdict(by_sampler["gb"], by_sampler["svgd"], goal, clock)])
    costs = ["iterations", "wall ms", "CPU ms", "gradients"]
    finals = [f"final {goal.label}", "final sd ratio", "gradients to an sd within 15%"]
    claims = ["SVGD needs fewer iterations", "GB-SVGD needs less time"]
    return "\n".join(
        [
            f"Cost to reach {goal}:\n",
            markdown(["n", "sampler", "runs", "step size", *costs, *finals], spent),
            "GB-SVGD's cost over SVGD's, with 95% intervals:\n",
            markdown(["n", "iterations", f"{clock} time", "gradients", *claims], verdicts),
        ]
    )


def _matrix(runs: pd.DataFrame, column: str) -> np.ndarray:
    return runs.pivot(index="seed", columns="step", values=column).to_numpy(dtype=float)


def _spending(runs: pd.DataFrame, goal: Goal) -> list[str]:
    quality = _matrix(runs, "quality")
    cells = [shared.LABELS[runs["sampler"].iloc[0]], str(len(quality)), f"{runs['lr'].iloc[0]:g}"]
    for column, unit in {
        "step": 1,
        "wall_seconds": 1e3,
        "cpu_seconds": 1e3,
        "gradient_evaluations": 1,
    }.items():
        cost = unit * goal.cost_to_reach(quality.mean(0), _matrix(runs, column).mean(0))
        digits = 1 if unit > 1 and cost < 100 else 0
        cells.append(f"{cost:,.{digits}f}" if math.isfinite(cost) else "not reached")
    final, margin = shared.mean_interval(quality[:, -1])
    ratios = _matrix(runs, "sd_ratio")
    gradients = _matrix(runs, "gradient_evaluations").mean(0)
    cost = RIGHT_SPREAD.cost_to_reach(np.abs(ratios - 1).mean(0), gradients)
    spread = [f"{ratios[:, -1].mean():.2f}", f"{cost:,.0f}" if math.isfinite(cost) else "not reached"]
    return [*cells, f"{final:.4f} ± {margin:.4f}", *spread]


def _verdict(gb: pd.DataFrame, svgd: pd.DataFrame, goal: Goal, clock: Clock) -> list[str]:
    ratios = [_ratio(gb, svgd, goal, cost) for cost in ("step", f"{clock}_seconds", "gradient_evaluations")]
    (_, *iterations), (_, *seconds), _ = ratios

    def answer(holds: bool, fails: bool) -> str:
        return "yes" if holds else "no" if fails else "undecided"

    return [
        *(f"{r:.2f} ({low:.2f} to {high:.2f})" if 0 < r < math.inf else "none" for r, low, high in ratios),
        answer(iterations[0] > 1, iterations[1] < 1),
        answer(seconds[1] < 1, seconds[0] > 1),
    ]


def _ratio(first: pd.DataFrame, second: pd.DataFrame, goal: Goal, cost: str) -> tuple[float, float, float]:
    """The ratio of two samplers' costs to the goal, and its 95% interval from resampling their seeds."""
    curves = [(_matrix(runs, "quality"), _matrix(runs, cost)) for runs in (first, second)]

    def ratio(chosen: Any) -> float:
        top, bottom = (goal.cost_to_reach(q[chosen].mean(0), c[chosen].mean(0)) for q, c in curves)
        return top / bottom if bottom > 0 else math.nan

    draws = np.array([ratio(chosen) for chosen in shared.resamples(len(curves[0][0]))])
    # A resample in which neither reaches the goal says nothing, so it widens the interval both ways.
    low = np.quantile(np.where(np.isnan(draws), 0.0, draws), 0.025, method="lower")
    high = np.quantile(np.where(np.isnan(draws), math.inf, draws), 0.975, method="higher")
    return ratio(slice(None)), float(low), float(high)

"""Slopes of log KSD^2, fitted and proved, as a table and a plot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common.markdown import markdown
from matplotlib.figure import Figure

from bayes_svgd.diagnostics import plots
from paper import shared


def proved_slope(sampler: str, against: str, alpha: float) -> float:
    """The exponent of the slowest term in the bound on E KSD^2: Theorem 1 and Corollaries 1 and 2."""
    if against == "KT":
        return -alpha / (2 * (1 + alpha))
    return -alpha / (2 + alpha) if sampler == "vp" else -alpha / (4 * (1 + alpha))


def fitted_slope(sizes: np.ndarray, means: np.ndarray) -> float:
    """Least squares on log-log axes; NaN unless every mean is positive and finite."""
    if len(sizes) < 2 or not ((means > 0) & np.isfinite(means)).all():
        return math.nan
    return float(np.polyfit(np.log(sizes), np.log(means), 1)[0])


@dataclass(frozen=True)
class _Curve:
    target: str
    sampler: str
    against: str
    constant: float
    proved: float
    sizes: np.ndarray
    values: np.ndarray  # [runs, sizes]


def _curves(results: pd.DataFrame) -> Iterator[_Curve]:
    for (against, target, sampler), runs in results.groupby(["against", "target", "sampler"], sort=False):
        size = runs["particles"] if against == "n" else runs["batch_size"] * runs["steps"]
        values = runs.assign(size=size).pivot_table("ksd_squared", index="seed", columns="size")
        proved = proved_slope(sampler, against, runs["alpha"].iloc[0])
        constant = runs["constant"].iloc[0]
        yield _Curve(target, sampler, against, constant, proved, values.columns.to_numpy(), values.to_numpy())


def table(results: pd.DataFrame) -> str:
    rows = []
    for curve in sorted(_curves(results), key=lambda curve: curve.against == "KT"):
        means = curve.values.mean(0)
        draws = [
            fitted_slope(curve.sizes, curve.values[i].mean(0)) for i in shared.resamples(len(curve.values))
        ]
        low, high = np.quantile(draws, [0.025, 0.975])
        rows.append(
            [
                f"{curve.against} = {curve.sizes[0]:,} to {curve.sizes[-1]:,}",
                curve.target,
                shared.LABELS[curve.sampler],
                f"{curve.constant:g}",
                f"{means[0]:.2g} to {means[-1]:.2g}",
                f"{fitted_slope(curve.sizes, means):.2f} ({low:.2f} to {high:.2f})",
                f"{curve.proved:.2f}",
            ]
        )
    header = ["against", "target", "sampler", "c", "KSD²", "fitted slope (95% interval)", "proved slope"]
    return markdown(header, rows)


def plot(results: pd.DataFrame) -> Figure:
    """A row for each target. A dashed line has the proved slope and starts at the curve's first point."""
    targets = list(results["target"].unique())
    figure, axes = plots.new_figure(len(targets), 2, (4.4, 3.1))
    for curve in _curves(results):
        axis = axes[targets.index(curve.target), int(curve.against == "KT")]
        mean, margin = shared.mean_interval(curve.values)
        colour = shared.COLOURS[curve.sampler]
        slopes = f"{fitted_slope(curve.sizes, mean):.2f} ({curve.proved:.2f})"
        label = f"{shared.LABELS[curve.sampler]}: {slopes}"
        axis.errorbar(curve.sizes, mean, margin, marker="o", markersize=3, color=colour, label=label)
        bound = mean[0] * (curve.sizes / curve.sizes[0]) ** curve.proved
        axis.plot(curve.sizes, bound, **plots.GUIDE | {"color": colour})
        axis.set(xscale="log", yscale="log", xlabel=curve.against, ylabel="KSD²")
        axis.set_title(curve.target, fontsize=10)
        corner = "lower right" if curve.against == "n" else "upper right"
        axis.legend(title="slope (proved)", title_fontsize=7, fontsize=7, handlelength=1, loc=corner)
    return figure

"""Plots, each a matplotlib Figure made without pyplot: no window opens and no backend is chosen."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from bayes_svgd._core.files import atomic_write
from bayes_svgd.diagnostics.calibration import ArrayLike, as_numbers, interval_coverage, reliability_bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1}
_LONGEST_LABEL = 40


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.2, 3.2)
) -> tuple[Figure, Any]:
    """A figure and its `[rows, columns]` array of axes, each `panel` inches wide and high."""
    from bayes_svgd.diagnostics.notebook_figure import NotebookFigure

    figure = NotebookFigure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    return figure, axes


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure atomically, in the format its suffix names."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)


def learning_curve(
    steps: ArrayLike, series: Mapping[str, ArrayLike], *, xlabel: str = "step", title: str | None = None
) -> Figure:
    """One panel for each named series, against `steps`."""
    if not series:
        raise ValueError("series is empty; give it at least one list of values, such as {'accuracy': [...]}.")
    columns = 2 if len(series) == 4 else min(len(series), 3)
    figure, axes = new_figure(math.ceil(len(series) / columns), columns)
    x, *curves = _equally_long({"the steps": steps, **series})
    for axis, name, values in zip(axes.flat, series, curves, strict=False):
        axis.plot(x, values, marker="." if len(x) <= 30 else None)
        axis.set(xlabel=plain_label(xlabel), ylabel=plain_label(name))
    for unused in axes.flat[len(series) :]:
        unused.remove()
    return titled(figure, title)


def convergence(history: Mapping[str, Sequence[float]], *, title: str | None = None) -> Figure:
    """A sampler's history against its `"step"` entry, or else against the record's number."""
    series = {name: values for name, values in history.items() if name != "step"}
    count = len(next(iter(series.values()), ()))
    if count == 0:
        raise ValueError("There is no history to plot. sample() records one; Posterior takes it as history=.")
    figure = learning_curve(history.get("step", range(1, count + 1)), series, title=title)
    for axis, (name, values) in zip(figure.axes, series.items(), strict=True):
        finite = [value for value in values if math.isfinite(value)]
        positive = [value for value in finite if value > 0]
        if positive and min(finite) >= 0 and max(positive) > 100 * min(positive):
            axis.set_yscale("log")
        elif finite and max(map(abs, finite)) > 100 * max(abs(finite[-1]), 1.0):
            axis.set_yscale("symlog")  # the first steps would flatten the rest
        if name == "spread":
            axis.axhline(1.0, **GUIDE)
    return figure


def pairs(columns: Mapping[str, ArrayLike], *, title: str | None = None) -> Figure:
    """A histogram of each column on the diagonal, and a scatter plot of each pair below it."""
    names, values = list(columns), _equally_long(columns)
    side = max(1.5, 4.0 / len(names))
    figure, axes = new_figure(len(names), len(names), (side, side))
    for row, row_values in enumerate(values):
        for column, column_values in enumerate(values):
            axis = axes[row, column]
            if column > row:
                axis.remove()
                continue
            if column == row:
                axis.hist(row_values, bins=min(40, math.ceil(math.sqrt(len(row_values))) + 2))
                axis.set_yticks([])
            else:
                axis.scatter(column_values, row_values, s=8, alpha=0.6, linewidths=0)
                axis.sharex(axes[column, column])
                axis.set_ylabel(plain_label(names[row]) if column == 0 else "")
            axis.set_xlabel(plain_label(names[column]) if row == len(names) - 1 else "")
            axis.tick_params(labelsize=8, labelleft=column == 0, labelbottom=row == len(names) - 1)
    return titled(figure, title)


def coefficients(
    names: Sequence[str],
    mean: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    xlabel: str = "coefficient",
    title: str | None = None,
    max_rows: int = 40,
) -> Figure:
    """Each coefficient's mean and interval. Past `max_rows`, those most interval widths away from 0."""
    labels = [plain_label(name) for name in names]
    _, centre, low, high = _equally_long(
        {"names": range(len(labels)), "mean": mean, "lower": lower, "upper": upper}
    )
    clarity = (as_numbers(centre).abs() / as_numbers(high - low)).nan_to_num(0.0)
    shown = sorted(clarity.argsort(descending=True)[:max_rows].tolist())
    figure, axes = new_figure(panel=(6.5, 1.2 + 0.24 * len(shown)))
    axis, rows = axes[0, 0], range(len(shown))
    axis.axvline(0.0, **GUIDE)
    axis.hlines(rows, low[shown], high[shown], linewidth=2)
    axis.plot(centre[shown], rows, "o", markersize=4, color="black")
    axis.set_yticks(rows, [labels[index] for index in shown])
    axis.set(xlabel=xlabel.replace("$", r"\$"), ylim=(len(shown) - 0.4, -0.6))
    if len(shown) < len(labels):
        axis.set_title(f"the {len(shown)} of {len(labels)} most clearly apart from 0", fontsize=9)
    return titled(figure, title)


def reliability(
    probabilities: ArrayLike | Mapping[str, ArrayLike],
    labels: ArrayLike,
    *,
    bins: int = 15,
    title: str | None = None,
) -> Figure:
    """How often a class came true against its predicted probability; a dict compares models.

    The arguments are those of `expected_calibration_error`. A marker's area grows with its bin's rows.
    """
    figure, axis = _diagonal_plot("predicted probability", "observed frequency")
    for prefix, values in _by_model(probabilities).items():
        table = reliability_bins(values, labels, bins)
        (line,) = axis.plot(
            table.predicted, table.observed, linewidth=1, label=f"{prefix}ECE {table.error:.3f}"
        )
        sizes = 6 + 90 * table.rows / table.rows.max()
        axis.scatter(table.predicted, table.observed, s=sizes, color=line.get_color())
    axis.legend(loc="upper left", fontsize=9)
    return titled(figure, title)


def coverage(cdf_values: ArrayLike | Mapping[str, ArrayLike], *, title: str | None = None) -> Figure:
    """The share of targets inside central predictive intervals, against their level; a dict compares models.

    `cdf_values`, `[N]`, holds the predictive CDF at each true target.
    """
    figure, axis = _diagonal_plot("level of the interval", "share of targets inside")
    levels = torch.linspace(0.01, 0.99, 50).tolist()
    for prefix, values in _by_model(cdf_values).items():
        shares = [interval_coverage(values, level) for level in levels]
        axis.plot(levels, shares, label=f"{prefix}90% covers {interval_coverage(values, 0.9):.1%}")
    axis.legend(loc="upper left", fontsize=9)
    return titled(figure, title)


def _diagonal_plot(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure, axes = new_figure(panel=(4.2, 4.2))
    axis = axes[0, 0]
    axis.plot([0, 1], [0, 1], **GUIDE)
    axis.set(xlabel=xlabel, ylabel=ylabel, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    return figure, axis


def _by_model(values: ArrayLike | Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    """Each model's values under the start of its legend entry."""
    if isinstance(values, Mapping):
        return {f"{plain_label(name)}: ": model_values for name, model_values in values.items()}
    return {"": values}


def _equally_long(columns: Mapping[str, ArrayLike]) -> list[Any]:
    arrays = [as_numbers(values).numpy() for values in columns.values()]
    if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
        shapes = {name: list(array.shape) for name, array in zip(columns, arrays, strict=True)}
        raise ValueError(f"Expected flat lists of one length, got shapes {shapes}.")
    return arrays


def plain_label(label: object) -> str:
    """A user's text as a short label that matplotlib will not read as mathematics."""
    text = " ".join(str(label).split())
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}…{text[-_LONGEST_LABEL // 2 + 1 :]}"
    return text.replace("$", r"\$")


def titled(figure: Figure, title: str | None) -> Figure:
    if title:
        figure.suptitle(title.replace("$", r"\$"), fontsize=11, wrap=True)
    return figure

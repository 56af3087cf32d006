"""Plots that show whether Markov chains agree. Each takes a `[chains, length]` tensor for every name."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from bayes_svgd.diagnostics.calibration import as_numbers
from bayes_svgd.diagnostics.mixing import mixing
from bayes_svgd.diagnostics.plots import GUIDE, new_figure, plain_label, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def traces(columns: Mapping[str, Tensor], title: str) -> Figure:
    """Each chain's draws in order. The chains whose means are lowest, central and highest are coloured."""
    figure, panels = _panels(columns, title)
    for axis, draws in panels:
        order = draws.mean(1).argsort()
        axis.plot(draws.T, color="0.8", linewidth=0.5)
        axis.plot(draws[order[[0, len(order) // 2, -1]]].T, linewidth=0.9)
        axis.set_xlabel("draw")
    return figure


def ranks(columns: Mapping[str, Tensor], title: str) -> Figure:
    """For each chain, the share of its draws below each quantile of all draws, less the share expected."""
    figure, panels = _panels(columns, title)
    levels = torch.linspace(0, 1, 41, dtype=torch.float64)
    for axis, draws in panels:
        points = draws.flatten().sort().values[(levels * (draws.numel() - 1)).long()]
        shares = (draws[:, :, None] <= points).double().mean(1)
        axis.plot(levels, (shares - shares.mean(0)).T, linewidth=0.7, alpha=0.7)
        axis.axhline(0, **GUIDE)
        # On one scale for all, since a chain that keeps to one side would reach 0.5.
        axis.set(xlabel="rank among all draws", ylabel="excess share below", ylim=(-0.6, 0.6))
    return figure


def _panels(columns: Mapping[str, Tensor], title: str) -> tuple[Figure, Iterator[tuple[Axes, Tensor]]]:
    across = min(len(columns), 2 if len(columns) <= 6 else 3)
    figure, axes = new_figure(math.ceil(len(columns) / across), across, (4.8, 2.4))
    for unused in axes.flat[len(columns) :]:
        unused.remove()
    series = [as_numbers(draws) for draws in columns.values()]
    for axis, name, bulk, tail, r_hat in zip(
        axes.flat, columns, *mixing(torch.stack(series, 2)), strict=False
    ):
        axis.set_title(f"{plain_label(name)}: ESS {bulk.fmin(tail):.0f}, R-hat {r_hat:.3f}", fontsize=10)
    return titled(figure, title), zip(axes.flat, series, strict=False)

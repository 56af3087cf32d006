"""Targets whose answer is known exactly, and how far a set of particles is from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats

from posteriors.model import Model


@dataclass(frozen=True)
class Shape:
    """`score` maps the model's table of particles to figures, which `meaning` explains."""

    model: Model
    particles: int
    meaning: str
    score: Callable[[np.ndarray], list[float]]
    start_sd: float = 1.0


def _cdf_gap(*uniforms: np.ndarray) -> list[float]:
    """The Kolmogorov distance of values that the true CDFs should have made uniform."""
    return [max(float(stats.kstest(values, "uniform").statistic) for values in uniforms)]


def _two_modes(x: torch.Tensor) -> torch.Tensor:
    return -torch.logaddexp(np.log(0.3) - 2 * (x + 2) ** 2, np.log(0.7) - 2 * (x - 2) ** 2)


def _end_ratios(table: np.ndarray) -> list[float]:
    ratios = table.var(0, ddof=1) / _SCALES.numpy() ** 2
    return [float(ratios[:50].mean()), float(ratios[-50:].mean())]


def _unequal_modes(x: torch.Tensor) -> torch.Tensor:
    """0.2 N(-4, I) + 0.8 N(4, I / 4) in 10 dimensions."""
    return -torch.logaddexp(
        np.log(0.2) - (x + 4).square().sum(1) / 2, np.log(0.8 * 2**10) - 2 * (x - 4).square().sum(1)
    )


_SCALES = torch.logspace(-1, 1, 500)
_GAP = "largest CDF error"

SHAPES = {
    "gamma": Shape(
        Model({"x": ()}, lambda p: p["x"] - 2 * p["x"].log(), {"x": "positive"}),
        100,
        _GAP,
        lambda table: _cdf_gap(stats.gamma(3).cdf(table[:, 0])),
    ),
    "banana": Shape(
        Model({"x": (), "y": ()}, lambda p: p["x"] ** 2 / 2 + 2 * (p["y"] - p["x"] ** 2) ** 2),
        100,
        _GAP,
        lambda table: _cdf_gap(
            stats.norm.cdf(table[:, 0]), stats.norm.cdf(table[:, 1], table[:, 0] ** 2, 0.5)
        ),
    ),
    "two_modes": Shape(
        Model({"x": ()}, lambda p: _two_modes(p["x"])),
        100,
        _GAP,
        lambda table: _cdf_gap(stats.norm.cdf(table, [-2, 2], 0.5) @ [0.3, 0.7]),
    ),
    "unequal_modes": Shape(
        Model({"x": (10,)}, lambda p: _unequal_modes(p["x"])),
        100,
        "share of the lighter mode, 0.2",
        lambda table: [float((table.mean(1) < 0).mean())],
        start_sd=4.0,
    ),
    "log_normal": Shape(
        Model({"x": ()}, lambda p: p["x"].log() ** 2 / 4.5 + p["x"].log(), {"x": "positive"}),
        100,
        "true CDF at the 99% point",
        lambda table: [float(stats.lognorm(1.5).cdf(np.quantile(table, 0.99)))],
    ),
    "gaussian_500": Shape(
        Model({"x": (500,)}, lambda p: ((p["x"] / _SCALES) ** 2).sum(-1) / 2),
        50,
        "variance ratio, narrowest and widest tenth",
        _end_ratios,
    ),
}

"""The samplers' labels, the grid search, and intervals over runs."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
from scipy import stats
from torch import Tensor

from bayes_svgd.cli.config import ConfigError

Sampler = Literal["svgd", "gb", "vp", "whitened"]

SAMPLERS: tuple[Sampler, ...] = ("svgd", "gb", "vp")
"""The paper's."""
LABELS = {"svgd": "SVGD", "gb": "GB-SVGD", "vp": "VP-SVGD", "whitened": "WhitenedSVGD"}
COLOURS = {"svgd": "#0072B2", "gb": "#D55E00", "vp": "#009E73", "whitened": "#CC79A7"}
SEARCH_SEED = 1_000_000  # the search never sees a seed that is reported


def on_batch(potential: Callable[[Tensor], Tensor], rows: Tensor) -> Callable[..., Tensor]:
    """A potential without data, in the form that `train` calls."""
    return lambda particles: potential(rows[particles])


def standard_gaussian(x: Tensor) -> Tensor:
    return 0.5 * (x * x).sum(-1)


def require_distinct(config: object, *names: str, at_least: int = 1) -> None:
    for name in names:
        values = getattr(config, name)
        if len(values) < at_least or len(set(values)) < len(values):
            raise ConfigError(f"{name} needs {at_least} or more values, all different, got {list(values)}.")


def best_of_grid(costs: Mapping[float, tuple[float, ...]], what: str) -> float:
    """The value of least cost, where costs compare as tuples and all infinite means diverged."""
    best = min(costs, key=costs.__getitem__)
    if not any(map(math.isfinite, costs[best])):
        raise ValueError(f"{what} diverged at every value of the grid {list(costs)}. Add smaller ones.")
    if len(costs) > 1 and best in (min(costs), max(costs)):
        warnings.warn(f"{what} did best at {best:g}, an end of the grid. Widen the grid.", stacklevel=2)
    return best


def mean_interval(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over dimension 0, and the half width of its 95% Student interval."""
    return values.mean(0), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values, axis=0)


def resamples(runs: int) -> np.ndarray:
    """Indices of runs for a bootstrap, `[1000, runs]`, the same at every call."""
    return np.random.default_rng(0).integers(runs, size=(1000, runs))

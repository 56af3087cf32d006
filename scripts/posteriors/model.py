"""How a posterior is written once for torch and for jax.numpy.

A builder takes the data folder and an `Arrays`, and returns a `Model` whose potential maps a dict of
constrained `[n, ...]` parameters to `[n]`.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

Array = Any
Parameters = dict[str, Array]


@dataclass(frozen=True)
class Arrays:
    """An array library (`torch` or `jax.numpy`) and the float type to compute in."""

    xp: Any
    dtype: Any

    def __call__(self, values: Any) -> Array:
        return self.xp.asarray(np.array(values, dtype=np.float64), dtype=self.dtype)

    def index(self, values: Any) -> Array:
        return self.xp.asarray(np.array(values, dtype=np.int64))

    def softplus(self, values: Array) -> Array:
        if self.xp is torch:
            return torch.nn.functional.softplus(values)
        return self.xp.logaddexp(values, 0.0)

    def log_gamma(self, values: Array) -> Array:
        if self.xp is torch:
            return values.lgamma()
        from jax.scipy.special import gammaln

        return gammaln(values)

    def iterate(self, step: Callable[[Array], Array], state: Array, count: int) -> Array:
        """`count` successive states, stacked along a last dimension."""
        if self.xp is torch:
            return torch.stack([state := step(state) for _ in range(count)], -1)
        from jax.lax import scan

        return self.xp.moveaxis(scan(lambda now, _: (step(now),) * 2, state, length=count)[1], 0, -1)

    def recur(self, shocks: Array, decay: Array) -> Array:
        """v_t = shock_t + decay v_(t-1) along `[n, T]` shocks, by doubling: log2 T array operations."""
        decay, lag = decay[:, None], 1
        while lag < shocks.shape[1]:
            shocks = self.xp.concatenate(
                [shocks[:, :lag], shocks[:, lag:] + decay * shocks[:, :-lag]], axis=1
            )
            decay, lag = decay**2, 2 * lag
        return shocks

    def poisson(self, log_rates: Array, counts: Array) -> Array:
        return (self.xp.exp(log_rates) - counts * log_rates).sum(-1)

    def negative_binomial(self, log_means: Array, shape: Array, counts: Array) -> Array:
        shape = shape[:, None]
        odds = log_means - self.xp.log(shape)
        ways = self.log_gamma(counts + shape) - self.log_gamma(shape)
        return ((counts + shape) * self.softplus(odds) - counts * odds - ways).sum(-1)

    def normal(self, residual: Array, sd: Array) -> Array:
        """-log N(residual; 0, sd^2) summed over columns, for `[n, m]` residuals and `[n]` sds."""
        return (residual**2).sum(-1) / (2 * sd**2) + residual.shape[-1] * self.xp.log(sd)

    def half_cauchy(self, value: Array, scale: float) -> Array:
        return self.xp.log1p((value / scale) ** 2)

    def bernoulli(self, logits: Array, outcomes: Array) -> Array:
        return (self.softplus(logits) - outcomes * logits).sum(-1)


@dataclass(frozen=True)
class Model:
    """`supports` names attributes of `constraints`; `report` gives the quantities that are compared."""

    shapes: Mapping[str, tuple[int, ...]]
    potential: Callable[[Parameters], Array]
    supports: dict[str, str] = field(default_factory=dict)
    report: Callable[[Parameters], Parameters] = dict

    @property
    def constraints(self) -> dict[str, Any]:
        return {
            name: getattr(torch.distributions.constraints, support) for name, support in self.supports.items()
        }

    def table(self, parameters: Parameters) -> np.ndarray:
        """The reported quantities as float64 columns."""
        reported = self.report({name: parameters[name] for name in self.shapes})
        return np.column_stack(
            [np.asarray(v, dtype=np.float64).reshape(len(v), -1) for v in reported.values()]
        )


Builder = Callable[[Path, Arrays], Model]


def squares(values: Array) -> Array:
    """-log N(0, I) of `[n, m]` values."""
    return (values**2).sum(-1) / 2


def posteriordb(folder: Path, name: str) -> dict[str, np.ndarray]:
    content = json.loads((folder / "posteriordb" / "data" / f"{name}.json").read_text())
    return {key: np.array(value) for key, value in content.items()}

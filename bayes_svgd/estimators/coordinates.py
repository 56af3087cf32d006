"""Between the user's units and the coordinates in which the particles move."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_LEAST_INDICATOR_SD = 0.3


@dataclass(frozen=True)
class Standardizer:
    """z = (x - mean) * factor, by column. A constant column has factor 0: the data say nothing about it."""

    mean: np.ndarray
    factor: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray) -> "Standardizer":
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = values - values[0]  # exactly zero in a constant column
            mean, sd = values[0] + offsets.mean(0), offsets.std(0)
        if not np.isfinite(sd).all():
            raise ValueError(
                f"Values as large as {np.abs(values).max():.3g} overflow when squared. Rescale them."
            )
        varies = sd > 4 * np.finfo(np.float64).eps * np.abs(mean)
        # A rare indicator has a tiny sd, and dividing by it would leave its coefficient almost no prior.
        is_indicator = ((values == 0) | (values == 1)).all(0)
        sd = np.where(is_indicator, np.maximum(sd, _LEAST_INDICATOR_SD), sd)
        return cls(mean, np.divide(1, sd, out=np.zeros_like(sd), where=varies))

    def __call__(self, values: np.ndarray) -> Tensor:
        scaled = np.subtract(values, self.mean, order="C")
        scaled *= self.factor
        return torch.from_numpy(scaled)


def row_space(inputs: Tensor) -> Tensor:
    """Orthonormal principal axes `[features, rank]` of the rows of `inputs`.

    Under an isotropic Gaussian prior the data inform the weights only along these axes, so a linear model
    can be fitted there with no approximation, in fewer and less correlated coordinates.
    """
    is_wide = inputs.shape[1] > inputs.shape[0]
    variances, axes = torch.linalg.eigh(inputs @ inputs.T if is_wide else inputs.T @ inputs)
    kept = variances > 1e-10 * variances[-1]
    if not kept.any():
        return torch.eye(inputs.shape[1], 1, dtype=inputs.dtype)
    return inputs.T @ (axes[:, kept] / variances[kept].sqrt()) if is_wide else axes[:, kept]


def complete_weights(weights: Tensor, log_alpha: Tensor, axes: Tensor) -> Tensor:
    """From weights `[n, ..., rank]` along `axes` to all features: across the axes, they follow the prior."""
    prior_sd = (-log_alpha / 2).exp().view(-1, *[1] * (weights.dim() - 1))
    free = prior_sd * torch.randn(*weights.shape[:-1], len(axes), dtype=weights.dtype)
    free -= free.mean(0)  # its true mean is 0, and sampling noise in it would shift every prediction
    return free + (weights - free @ axes) @ axes.T

"""The result of inference: particles, whether they converged, and ways to read and keep them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from bayes_svgd._core.arguments import check_level
from bayes_svgd._core.particles import (
    Particles,
    check_particles,
    column_names,
    count_particles,
    flatten,
    named_tensors,
)
from bayes_svgd.diagnostics import plots
from bayes_svgd.diagnostics.calibration import as_numbers
from bayes_svgd.inference.posterior_file import read_posterior, write_posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_DEFAULT_PAIRS = 6
_MOST_PAIRS = 12


class Posterior:
    """Equally weighted particles that stand for a distribution.

    Attributes:
        particles: an `[n, ...]` tensor, or a dict of named ones; detached copies of those given.
        converged: whether the sampler met its stopping test.
        method: the sampler's name.
        history: what the sampler recorded on its way, as equally long lists of floats.
    """

    def __init__(
        self,
        particles: Particles,
        converged: bool,
        *,
        method: str = "unknown",
        history: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        check_particles(particles)
        copies = {name: tensor.detach().clone() for name, tensor in named_tensors(particles).items()}
        # Any, since the caller knows which of the two forms it passed.
        self.particles: Any = copies["x"] if isinstance(particles, Tensor) else copies
        self.converged = bool(converged)
        self.method = str(method)
        self.history = {name: [float(value) for value in values] for name, values in (history or {}).items()}
        lengths = {name: len(values) for name, values in self.history.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The lists in history must be equally long, got lengths {lengths}.")

    def __repr__(self) -> str:
        shapes = ", ".join(f"{k}: {list(v.shape)}" for k, v in named_tensors(self.particles).items())
        return f"Posterior({shapes}, method={self.method!r}, converged={self.converged})"

    def summary(self, level: float = 0.9) -> DataFrame:
        """A row for each coordinate: mean, sd, and the median between the ends of the central interval."""
        import numpy as np
        import pandas as pd

        check_level(level)
        draws = as_numbers(flatten(self.particles)).numpy()
        table = {"mean": draws.mean(0), "sd": draws.std(0, ddof=1) if len(draws) > 1 else np.nan}
        shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
        for share, quantile in zip(shares, np.quantile(draws, shares, axis=0), strict=True):
            table[f"{100 * share:g}%"] = quantile
        return pd.DataFrame(table, index=column_names(self.particles))

    def to_arviz(self) -> Any:
        """The particles as the draws of one chain. They have no order, so ESS and R-hat mean nothing."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'bayes_svgd[arviz]'") from error
        tensors = named_tensors(self.particles)
        for name in {"chain", "draw"} & set(tensors):
            raise ValueError(f"ArviZ keeps the name {name!r} for a dimension; rename that parameter.")
        draws = {
            name: tensor.cpu().to(torch.promote_types(tensor.dtype, torch.float32)).numpy()[None].copy()
            for name, tensor in tensors.items()
        }
        # ArviZ 1 takes the groups as one dict, earlier versions as keywords.
        groups: Any = {"posterior": draws}
        data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
        data.posterior.attrs.update(
            inference_library="bayes_svgd", method=self.method, converged=int(self.converged)
        )
        return data

    def plot_pairs(self, names: str | Sequence[str] | None = None) -> Figure:
        """Histograms and pairwise scatter plots of the named parameters, or of the first six coordinates.

        A name is a whole parameter (`"w"`) or a row of `summary()` (`"w[0]"`).
        """
        available = column_names(self.particles)
        title = f"{count_particles(self.particles)} particles"
        if names is None:
            chosen = available[:_DEFAULT_PAIRS]
            if len(chosen) < len(available):
                title += f", the first {len(chosen)} of {len(available)} coordinates"
        else:
            chosen = _choose_columns(available, [names] if isinstance(names, str) else names)
        draws = flatten(self.particles)
        return plots.pairs({name: draws[:, available.index(name)] for name in chosen}, title=title)

    def plot_convergence(self) -> Figure:
        """Each series of `history` against the step."""
        verdict = "converged" if self.converged else "not converged"
        return plots.convergence(self.history, title=f"{self.method}: {verdict}")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NumPy archive to exactly `path`. A crash leaves the old file or the new one."""
        check_particles(self.particles)
        details = {"converged": bool(self.converged), "method": self.method, "history": self.history}
        write_posterior(path, self.particles, details)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Posterior:
        """Read what `save` wrote, onto the CPU. Nothing is unpickled."""
        return read_posterior(path, cls)


def _choose_columns(available: list[str], names: Sequence[str]) -> list[str]:
    chosen: list[str] = []
    for name in names:
        matches = [column for column in available if column == name or column.startswith(f"{name}[")]
        if not matches:
            shown = ", ".join(available[:20]) + (", ..." if len(available) > 20 else "")
            raise ValueError(f"There is no parameter {name!r}. Choose from: {shown}.")
        chosen += matches
    if not 1 <= len(chosen) <= _MOST_PAIRS:
        raise ValueError(
            f"A pair plot shows 1 to {_MOST_PAIRS} coordinates, got {len(chosen)}. "
            f"Name single ones, such as {available[0]!r}."
        )
    return chosen

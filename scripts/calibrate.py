"""Simulation-based calibration of sample_many(), and of sample() on the fits that are handed to it.

Each replicate draws parameters from the prior and data from them, and fits the data. If the fits are right,
the rank of each true value among the draws is uniform. Prints a test of that, and draws OUT/ranks.png.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common.markdown import markdown
from common.runs import start_run
from common.sweep import Run, Sweep
from scipy import stats
from torch import Tensor, distributions
from torch.distributions import Distribution

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config
from bayes_svgd.diagnostics import plots

GROUPS, ROWS = 10, 20
AT_ONCE = 100
"""Replicates between one save and the next."""

Parameters = dict[str, Tensor]
# Checking their arguments would take as long as the densities themselves.
Normal = partial(distributions.Normal, validate_args=False)
Poisson = partial(distributions.Poisson, validate_args=False)


@dataclass(frozen=True)
class Config:
    out: Path = option(Path("runs/calibration"), "where finished replicates and the plot go")
    replicates: int = option(200, "fits of each model", minimum=2)
    models: tuple[str, ...] = option(("regression", "normal", "poisson"), "the last two are hierarchies")


class Model(NamedTuple):
    """mean ~ N(0, 1) and scale ~ half-N(1), both `[m, 1]`. These give the effects, and all give the data."""

    effects: Callable[[Parameters], Distribution]
    data: Callable[[Parameters], Distribution]

    def prior_draws(self, count: int) -> Parameters:
        p = {"mean": torch.randn(count, 1).double(), "scale": torch.randn(count, 1).double().abs()}
        return p | {"effects": self.effects(p).sample()}

    def potential(self, p: Parameters, y: Tensor) -> Tensor:
        top = -(p["mean"].square() + p["scale"].square()) / 2
        return -(top[:, 0] + self.effects(p).log_prob(p["effects"]).sum(1) + self.data(p).log_prob(y).sum(1))

    def report(self, p: Parameters, y: Tensor) -> Tensor:
        """The fit to the data sees errors that no single parameter shows."""
        return torch.column_stack(
            [p["mean"], p["scale"], p["effects"][:, 0], self.data(p).log_prob(y).sum(1)]
        )


def centred(p: Parameters) -> Distribution:
    return Normal(p["mean"].expand(-1, GROUPS), p["scale"])


REPORTED = ("mean", "scale", "first effect", "likelihood")
MODELS = {
    "regression": Model(
        lambda p: Normal(torch.zeros_like(p["mean"]), 1.0),
        lambda p: Normal(p["mean"] + p["effects"] * torch.linspace(0, 3, ROWS), p["scale"]),
    ),
    "normal": Model(centred, lambda p: Normal(p["effects"], torch.linspace(0.3, 2, GROUPS))),
    "poisson": Model(centred, lambda p: Poisson(p["effects"].exp())),
}


def replicates(model: Model, seed: int, count: int) -> Run:
    start_run(seed)
    truth = model.prior_draws(count)
    data = model.data(truth).sample()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.ConvergenceWarning)  # the table reports it
        fits = bs.sample_many(
            model.potential, model.prior_draws(100), data, {"scale": bs.constraints.positive}
        )
    true = model.report(truth, data)
    ranks = torch.stack(
        [
            (model.report(fit.draws, y) < row).double().mean(0)
            for fit, y, row in zip(fits, data, true, strict=True)
        ]
    )
    return dict(zip(REPORTED, ranks.T.tolist(), strict=True)) | {
        "converged": [fit.converged for fit in fits],
        "batched": [fit.method == "batched" for fit in fits],
    }


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(Config, argv, description=__doc__)
    if unknown := set(config.models) - set(MODELS):
        raise ValueError(f"There is no model {unknown.pop()!r}. Choose from {', '.join(MODELS)}.")
    sweep = Sweep(config.out / "ranks.json", {})
    figure, axes = plots.new_figure(1, len(config.models))
    band = stats.kstwo(config.replicates).ppf(0.95)
    levels, rows = np.linspace(0, 1, 101), []
    counts = {
        first: min(AT_ONCE, config.replicates - first) for first in range(0, config.replicates, AT_ONCE)
    }
    for axis, name in zip(axes.flat, config.models, strict=True):
        runs = [
            sweep.run(partial(replicates, MODELS[name], seed, count), model=name, seed=seed, count=count)
            for seed, count in counts.items()
        ]
        ranks = {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}
        converged, batched = (int(ranks.pop(key).sum()) for key in ("converged", "batched"))
        axis.axhspan(-band, band, color="0.9", label="95% of exact fits")
        for key, values in ranks.items():
            axis.plot(levels, (values[:, None] <= levels).mean(0) - levels, label=key)
        axis.set(
            title=name,
            xlabel="rank of the true value",
            ylabel="excess share below",
            ylim=(-2.5 * band, 2.5 * band),
        )
        tests = [f"{stats.kstest(values, 'uniform').pvalue:.2g}" for values in ranks.values()]
        rows.append([name, f"{converged} of {config.replicates}", str(batched), *tests])
    axes[0, 0].legend(fontsize=8, ncols=2)
    plots.save(figure, config.out / "ranks.png")
    print("Kolmogorov-Smirnov p-values of the ranks, unconverged fits included.\n")
    print(markdown(["model", "converged", "in the batch", *ranks], rows))


if __name__ == "__main__":
    sys.exit(report_errors(main))

"""Simulation-based calibration of sample(), on hierarchical models.

Each replicate draws parameters from the prior and data from them, and fits the data. If the fits are right,
the rank of each true value among the draws is uniform. Prints a test of that, and draws OUT/ranks.png.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common.markdown import markdown
from common.runs import start_run
from common.sweep import Run, Sweep
from posteriors.contestants import run_sample, standard_start
from posteriors.model import Arrays, Model, Parameters, squares
from scipy import stats

from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config
from bayes_svgd.diagnostics import plots

GROUPS = 10
_A = Arrays(torch, torch.float64)


@dataclass(frozen=True)
class Config:
    out: Path = option(Path("runs/calibration"), "where finished replicates and the plot go")
    replicates: int = option(200, "fits of each model", minimum=2)


def hierarchy(
    observe: Callable[[torch.Tensor], Callable[[torch.Tensor], torch.Tensor]],
) -> tuple[Model, Parameters]:
    """Centred effects ~ N(mu, tau^2) with mu ~ N(0, 1) and tau ~ half-N(1); and the true values."""
    mu, tau = torch.randn(1).double(), torch.randn(1).double().abs()
    effects = mu + tau * torch.randn(1, GROUPS)
    fit = observe(effects)

    def potential(p: Parameters) -> torch.Tensor:
        group = _A.normal(p["effects"] - p["mu"][:, None], p["tau"])
        return fit(p["effects"]) + group + (p["mu"] ** 2 + p["tau"] ** 2) / 2

    def report(p: Parameters) -> Parameters:
        # The fit to the data sees errors that no single parameter shows.
        return {
            "mu": p["mu"],
            "tau": p["tau"],
            "first effect": p["effects"][:, 0],
            "likelihood": fit(p["effects"]),
        }

    model = Model({"mu": (), "tau": (), "effects": (GROUPS,)}, potential, {"tau": "positive"}, report)
    return model, {"mu": mu, "tau": tau, "effects": effects}


def normal_data(effects: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
    sds = torch.linspace(0.3, 2, GROUPS)
    y = effects + sds * torch.randn(GROUPS)
    return lambda x: squares((y - x) / sds)


def count_data(effects: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
    return partial(_A.poisson, counts=torch.poisson(effects.exp()))


LIKELIHOODS = {"normal": normal_data, "poisson": count_data}


def replicate(name: str, seed: int) -> Run:
    start_run(seed)
    model, truth = hierarchy(LIKELIHOODS[name])
    posterior = run_sample(model, standard_start(model, 100, torch.float64), draws=500)
    ranks = (model.table(posterior.draws) < model.table(truth)).mean(0)
    return {key: [float(rank)] for key, rank in zip(model.report(truth), ranks, strict=True)} | {
        "converged": [posterior.converged]
    }


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(Config, argv, description=__doc__)
    sweep = Sweep(config.out / "ranks.json", {})
    figure, axes = plots.new_figure(1, len(LIKELIHOODS))
    band = stats.kstwo(config.replicates).ppf(0.95)
    levels, rows = np.linspace(0, 1, 101), []
    for axis, name in zip(axes.flat, LIKELIHOODS, strict=True):
        runs = [
            sweep.run(partial(replicate, name, seed), model=name, seed=seed)
            for seed in range(config.replicates)
        ]
        ranks = {key: np.array([run[key][0] for run in runs]) for key in runs[0]}
        converged = int(ranks.pop("converged").sum())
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
        rows.append([name, f"{converged} of {len(runs)}", *tests])
    axes[0, 0].legend(fontsize=8, ncols=2)
    plots.save(figure, config.out / "ranks.png")
    print("Kolmogorov-Smirnov p-values of the ranks, unconverged fits included.\n")
    print(markdown(["likelihood", "converged", *ranks], rows))


if __name__ == "__main__":
    sys.exit(report_errors(main))

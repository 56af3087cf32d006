"""Pyro models with discrete unknowns, on simulated data: errors against quadrature, and CPU time.

PYTHONPATH=scripts python -m benchmarks.discrete
"""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from common.markdown import markdown
from pyro.infer import MCMC, NUTS, config_enumerate
from torch import Tensor

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config
from bayes_svgd.diagnostics.mixing import mixing

PRIOR = dist.Normal(torch.tensor([-1.0, 1.0]), 0.5).to_event(1)
"""Of the two levels, which are each model's continuous unknowns."""
WARM_UP, DRAWS = 150, 600
"""Of Pyro's NUTS."""


class Case(NamedTuple):
    """`exact` maps `[m, 2]` levels to the log likelihood, and to each row's chance of the second level."""

    model: Callable[[], None]
    exact: Callable[[Tensor], tuple[Tensor, Tensor]]
    states: Callable[[dict[str, Tensor]], Tensor]


def observed(states: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Data, and their `[m, rows, 2]` log densities under either level."""
    y = 2.0 * states - 1 + torch.randn(len(states))
    return y, lambda levels: dist.Normal(levels[:, None], 1.0).log_prob(y[:, None])


def mixture() -> Case:
    shares = torch.tensor([0.3, 0.7])
    y, scores = observed(dist.Categorical(shares).sample((200,)))

    def model() -> None:
        levels = pyro.sample("levels", PRIOR)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(levels[pyro.sample("z", dist.Categorical(shares))], 1.0), obs=y)

    def exact(levels: Tensor) -> tuple[Tensor, Tensor]:
        joint = scores(levels) + shares.log()
        return joint.logsumexp(2).sum(1), joint.softmax(2)[..., 1]

    return Case(model, exact, lambda draws: draws["z"])


def change_point(by_index: bool = False) -> Case:
    rows = torch.arange(100)
    y, scores = observed(rows >= 40)

    def model() -> None:
        levels, when = pyro.sample("levels", PRIOR), pyro.sample("when", dist.Categorical(torch.ones(len(y))))
        with pyro.plate("rows", len(y)):
            mean = levels[(rows >= when).long()] if by_index else levels[0].where(rows < when, levels[1])
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    def exact(levels: Tensor) -> tuple[Tensor, Tensor]:
        before, after = scores(levels).unbind(2)
        joint = after.sum(1, keepdim=True) + (before - after).cumsum(1) - (before - after)
        return joint.logsumexp(1), joint.softmax(1).cumsum(1)

    return Case(model, exact, lambda draws: (rows >= draws["when"][:, None]).float())


def hidden_markov() -> Case:
    moves = torch.tensor([[0.9, 0.1], [0.1, 0.9]])
    y, scores = observed((torch.rand(300) < 0.1).cumsum(0) % 2)

    def model() -> None:
        levels, z = pyro.sample("levels", PRIOR), torch.tensor(0)
        for t in pyro.markov(range(len(y))):
            z = pyro.sample(f"z{t}", dist.Categorical(moves[z]))
            pyro.sample(f"y{t}", dist.Normal(levels[z], 1.0), obs=y[t])

    def exact(levels: Tensor) -> tuple[Tensor, Tensor]:
        """The forward algorithm, whose slopes in the scores are the states' probabilities."""
        each, forward = scores(levels).requires_grad_(), torch.tensor([1.0, 0.0]).log()
        for step in each.unbind(1):
            forward = (forward[..., None] + moves.log()).logsumexp(-2) + step
        total = forward.logsumexp(1)
        return total.detach(), torch.autograd.grad(total.sum(), each)[0][..., 1]

    return Case(model, exact, lambda draws: torch.stack([draws[f"z{t}"] for t in range(len(y))], 1))


CASES: dict[str, Callable[[], Case]] = {
    "mixture": mixture,
    "change_point": change_point,
    "change_point_by_index": lambda: change_point(by_index=True),
    "hidden_markov": hidden_markov,
}


def errors(case: Case, draws: dict[str, Tensor]) -> list[str]:
    """The worst of a mean in sds, of an sd, and of a state's probability."""
    grid = torch.cartesian_prod(torch.linspace(-2.2, 0.2, 61), torch.linspace(-0.2, 2.2, 61))
    likelihood, chances = case.exact(grid)
    weights = (likelihood + PRIOR.log_prob(grid)).softmax(0)
    mean, levels = weights @ grid, draws["levels"]
    sd = (weights @ (grid - mean) ** 2).sqrt()
    gaps = (
        (levels.mean(0) - mean) / sd,
        levels.std(0) / sd - 1,
        case.states(draws).mean(0) - weights @ chances,
    )
    return [f"{gap.abs().max():.3f}" for gap in gaps]


def nuts_seconds(case: Case, most: float) -> str:
    """For Pyro's NUTS to warm up and reach 400 effective draws."""
    start, iterations = time.process_time(), []

    def hook(*_: Any) -> None:
        iterations.append(time.process_time() - start)
        if iterations[-1] > most:
            raise TimeoutError

    model = config_enumerate(case.model)
    run = MCMC(NUTS(model), DRAWS, WARM_UP, hook_fn=hook, disable_progbar=True)
    try:
        run.run()
    except TimeoutError:
        return f"over {most:.0f}: {len(iterations)} of {WARM_UP + DRAWS} iterations"
    ess = float(torch.stack(mixing(run.get_samples()["levels"][None])[:2]).min())
    warm = iterations[WARM_UP - 1]
    return f"{warm + (iterations[-1] - warm) * 400 / ess:.1f}"


@dataclass(frozen=True)
class Config:
    cases: tuple[str, ...] = option(tuple(CASES), "the models")
    patience: float = option(60.0, "seconds after which Pyro's NUTS is stopped")


def main(argv: Sequence[str] | None = None) -> None:
    config, rows = parse_config(Config, argv, description=__doc__), []
    bs.sample(bs.from_pyro(mixture().model), draws=100)  # loads what torch imports on first use
    for name in config.cases:
        torch.manual_seed(0)
        case, start = CASES[name](), time.process_time()
        posterior = bs.sample(bs.from_pyro(config_enumerate(case.model)), draws=400)
        seconds = time.process_time() - start
        rows.append(
            [
                name,
                str(posterior.converged),
                *errors(case, posterior.draws),
                f"{seconds:.1f}",
                nuts_seconds(case, config.patience),
            ]
        )
    print(markdown(["model", "converged", "mean", "sd", "state", "seconds", "Pyro's NUTS"], rows))


if __name__ == "__main__":
    sys.exit(report_errors(main))

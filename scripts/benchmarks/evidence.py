"""log_evidence() on densities whose integral is known. Every repeat has draws of its own.

PYTHONPATH=scripts python -m benchmarks.evidence
"""

import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from common.markdown import markdown
from posteriors.latent import LATENT
from posteriors.model import Arrays
from torch import Tensor
from torch import distributions as D

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config


class Case(NamedTuple):
    potential: Callable[[Any], Tensor]
    init: Any
    constraints: Any = None
    exact: float = 0.0


def normal(x: Tensor, mean: Any, sd: Any) -> Tensor:
    return D.Normal(mean, sd, validate_args=False).log_prob(x).sum(1)


def starts(*shape: int) -> Tensor:
    return torch.randn(100, *shape, dtype=torch.float64)


def funnel() -> Case:
    return Case(lambda x: -normal(x[:, :1], 0, 3) - normal(x[:, 1:], 0, (x[:, :1] / 2).exp()), starts(30))


def unequal_modes() -> Case:
    return Case(
        lambda x: -torch.logaddexp(math.log(0.2) + normal(x, -4, 1), math.log(0.8) + normal(x, 4, 0.5)),
        4 * starts(10),
    )


def heavy_tails() -> Case:
    return Case(lambda x: -D.StudentT(4.0).log_prob(x).sum(1), starts(10))


def supports() -> Case:
    """One parameter for each kind of constraint. Three sorted normals have 1 / 3! of the mass."""
    c, matrices = bs.constraints, starts(3, 6)
    parts = {
        "scale": (D.Gamma(2.0, 3.0), c.positive, starts().exp()),
        "bounded": (D.Uniform(-1.0, 4.0), c.interval(-1, 4), starts().sigmoid()),
        "shares": (D.Dirichlet(torch.tensor([0.7, 2, 5])), c.simplex, starts(3).softmax(1)),
        "factor": (D.LKJCholesky(3, 2.0), c.corr_cholesky, D.biject_to(c.corr_cholesky)(starts(3))),
        "covariance": (D.Wishart(6.0, torch.eye(3).double()), c.positive_definite, matrices @ matrices.mT),
        "cuts": (D.Normal(0.0, 1.0), c.ordered, starts(3).sort().values),
        "times": (D.Exponential(1.0), c.positive_ordered, starts(2).exp().sort().values),
        "angle": (D.VonMises(*torch.tensor([3.0, 1.5])), c.circular, starts()),
    }

    def potential(p: dict[str, Tensor]) -> Tensor:
        return -torch.cat([parts[name][0].log_prob(x).view(len(x), -1) for name, x in p.items()], 1).sum(1)

    init, constraints = ({name: part[place] for name, part in parts.items()} for place in (2, 1))
    return Case(potential, init, constraints, -math.log(6 * 2))


def eight_schools() -> Case:
    """Centred. Given the effects' sd the data are jointly normal, which leaves an integral over that sd."""
    y, sds = torch.tensor([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]).double()

    def potential(p: dict[str, Tensor]) -> Tensor:
        prior = normal(p["mean"], 0, 5) + D.HalfCauchy(5.0).log_prob(p["sd"][:, 0])
        return -(prior + normal(p["effects"], p["mean"], p["sd"]) + normal(p["effects"], y, sds))

    grid = torch.linspace(-15, 8, 2000, dtype=torch.float64).exp()
    data = D.MultivariateNormal(0 * y, 25 + torch.diag_embed(sds**2 + grid[:, None] ** 2)).log_prob(y)
    exact = torch.trapezoid((data + D.HalfCauchy(5.0).log_prob(grid)).exp() * grid, grid.log()).log()
    init = {"mean": starts(1), "sd": starts(1).exp(), "effects": starts(8)}
    return Case(potential, init, {"sd": bs.constraints.positive}, float(exact))


def tall_regression(rows: int = 200_000) -> Case:
    """Simulated rows under a normal-inverse-gamma prior, whose evidence has a closed form."""
    x = torch.randn(rows, 10) + torch.randn(rows, 1)
    y = x @ torch.randn(10) + torch.randn(rows)

    def terms(p: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
        return -D.Normal(p["w"] @ x.T, p["variance"].sqrt(), validate_args=False).log_prob(y)

    def prior(p: dict[str, Tensor]) -> Tensor:
        variance = D.InverseGamma(2.0, 1.0).log_prob(p["variance"][:, 0])
        return -normal(p["w"], 0, p["variance"].sqrt()) - variance

    design, targets = x.double(), y.double()
    precision, pull, shape = design.T @ design + torch.eye(10), design.T @ targets, 2 + rows / 2
    rate = 1 + (targets @ targets - pull @ torch.linalg.solve(precision, pull)) / 2
    exact = math.lgamma(shape) - shape * rate.log() - (precision.logdet() + rows * math.log(2 * math.pi)) / 2
    init = {"w": starts(10), "variance": starts(1).exp()}
    target = bs.from_rows(terms, (x, y), prior=prior)
    return Case(target, init, {"variance": bs.constraints.positive}, float(exact))


CASES: dict[str, Callable[[], Case]] = {
    case.__name__: case
    for case in (funnel, unequal_modes, heavy_tails, supports, eight_schools, tall_regression)
}


_UNIT, _TWO = math.log(2 * math.pi) / 2, math.log(2)
OMITTED = {
    "pilots": 58 * _UNIT + 2 * math.log(10) + 3 * math.log(50) - 3 * _TWO,
    "drivers": 581 * _UNIT - 2 * _TWO,
    "radon_correlated": 1094 * _UNIT - _TWO - math.log(0.75),
}
"""The constants that these models' potentials leave out, of their normal, half-normal and LKJ terms."""


def real(name: str, folder: Path) -> Case:
    """The reference integrates the effects out, and the scales by importance sampling."""
    model = LATENT[name](folder, Arrays(torch, torch.float64))
    exact = json.loads((folder / "posteriordb" / "hard" / f"{name}.json").read_text())["log_evidence"]
    init = {key: starts(*shape) for key, shape in model.shapes.items()}
    return Case(lambda p: model.potential(p) + OMITTED[name], init, None, exact)


@dataclass(frozen=True)
class Config:
    data: Path = option(Path("data"), "the folder that holds posteriordb/")
    cases: tuple[str, ...] = option(tuple(CASES), f"the densities; {', '.join(OMITTED)} need --data")
    repeats: int = option(50, "fits of each", minimum=1)


def repeat(name: str, seed: int, folder: Path = Path("data")) -> tuple[float, ...]:
    """The actual error, the stated one, the CPU time over the sampling's, and whether anything warned."""
    torch.manual_seed(seed)
    potential, init, constraints, exact = real(name, folder) if name in OMITTED else CASES[name]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bs.ConvergenceWarning)
        start = time.process_time()
        posterior = bs.sample(potential, init, constraints=constraints, progress=False)
        sampled = time.process_time()
        value, error = bs.log_evidence(potential, posterior, constraints)
    return abs(value - exact), error, (time.process_time() - sampled) / (sampled - start), bool(caught)


def main(argv: Sequence[str] | None = None) -> None:
    config, rows = parse_config(Config, argv, description=__doc__), []
    if unknown := set(config.cases) - {*CASES, *OMITTED}:
        raise ValueError(f"There is no case {unknown.pop()!r}. Choose from {', '.join([*CASES, *OMITTED])}.")
    for name in config.cases:
        actual, stated, time_share, warned = np.array(
            [repeat(name, seed, config.data) for seed in range(config.repeats)]
        ).T
        figures = f"{actual.max():.3f}", f"{np.median(stated):.3f}", f"{(actual <= 2 * stated).sum()}"
        rows.append([name, *figures, f"{np.median(time_share):.0%}", f"{warned.sum():.0f}"])
    print(markdown(["density", "worst error", "stated error", "within two", "time", "warned"], rows))


if __name__ == "__main__":
    sys.exit(report_errors(main))

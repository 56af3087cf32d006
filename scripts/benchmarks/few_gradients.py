"""Gradients until WhitenedSVGD converges, with and without `batch_size`, and its errors on minibatches.

PYTHONPATH=scripts python -m benchmarks.few_gradients posteriors --data DATA --particles 100 --seeds 5
PYTHONPATH=scripts python -m benchmarks.few_gradients minibatches --data DATA --seeds 3
PYTHONPATH=scripts python -m benchmarks.few_gradients simulator
"""

import argparse
import contextlib
import runpy
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common.markdown import markdown
from posteriors import EASY, MODELS, SMALL
from posteriors.contestants import run_sample, standard_start
from posteriors.model import Arrays
from torch import Tensor

import bayes_svgd as bs
from bayes_svgd.datasets.covertype import load_covertype
from bayes_svgd.diagnostics.laplace import laplace_approximation
from bayes_svgd.inference.density import Density

BATCH_SIZE, MOST_SWEEPS, REFERENCE_DRAWS, EPOCHS = 10, 400, 4000, 3
Rows = Iterator[list[str]]


def errors(rows: Any, mean: Any, sd: Any) -> list[float]:
    """The worst error of a mean, in sds, and of an sd."""
    rows, mean, sd = (np.asarray(values) for values in (rows, mean, sd))
    return [np.abs((rows.mean(0) - mean) / sd).max(), np.abs(rows.std(0) / sd - 1).max()]


def worst(found: list[list[float]]) -> str:
    return "{:.2f}, {:.0%}".format(*np.max(found, 0))


def converge(potential: Callable[[Tensor], Tensor], start: Tensor, size: int | None) -> tuple[Tensor, float]:
    """The particles, and the gradients spent: infinite if they never converged."""
    x = start.clone().requires_grad_()
    opt, spent = bs.WhitenedSVGD([x], batch_size=size), 0
    with contextlib.suppress(bs.NonFiniteError):
        while not opt.converged and spent < MOST_SWEEPS * len(x):
            spent += opt.num_sources
            opt.zero_grad()
            potential(x[opt.batch]).sum().backward()
            opt.step()
    return x.detach(), spent if opt.converged else np.inf


def posteriors(options: argparse.Namespace) -> Rows:
    yield ["posterior", "d", "all n", f"K = {BATCH_SIZE}", "saving", "errors, all n", "errors, K"]
    for name in options.targets:
        model = MODELS[name](options.data, Arrays(torch, torch.float64))
        torch.manual_seed(1000)
        chains = run_sample(model, standard_start(model, 100, torch.float64), draws=REFERENCE_DRAWS)
        reference, runs = model.table(chains.draws), np.zeros((2, options.seeds, 3))
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            start = standard_start(model, options.particles, torch.float64)
            density = Density(model.potential, start, model.constraints)
            for index, size in enumerate((None, BATCH_SIZE)):
                x, spent = converge(density.potential, density.start, size)
                particles: Any = density.constrain(x)
                table = model.table(particles)
                runs[index, seed] = spent, *errors(table, reference.mean(0), reference.std(0))
        full, few = np.median(runs[..., 0], 1)
        costs = [f"{full:,.0f}", f"{few:,.0f}", f"{full / few:.1f}x"]
        yield [name, str(density.start.shape[1]), *costs, *map(worst, runs[..., 1:])]


def minibatches(options: argparse.Namespace) -> Rows:
    """The exact posterior of a regression, and the Laplace approximation of Covertype's."""
    torch.manual_seed(1000)
    design = torch.randn(400_000, 10)
    values = design @ torch.randn(10) + torch.randn(len(design))
    covariance = (design.double().T @ design.double()).inverse()
    exact = covariance @ design.double().T @ values.double(), covariance

    def squares(w: Tensor, rows: Tensor, targets: Tensor) -> Tensor:
        return (w @ rows.T - targets).square().sum(1) * len(design) / (2 * len(rows))

    def regression() -> tuple[Any, Tensor]:
        return squares, torch.randn(100, 10, requires_grad=True)

    inputs, labels = load_covertype(options.data / "covertype" / "covtype.data.gz").train[:]

    def covertype() -> tuple[Any, Tensor]:
        model = bs.BayesianLogisticRegression(inputs.shape[1], 100, len(inputs))
        return model, torch.nn.init.normal_(model.theta, 0, 0.1)

    laplace = laplace_approximation(inputs, labels, 1.0, 0.01)
    yield ["problem", "rows a batch", "first 10 coefficients", "all", "warned"]
    for build, data, (mean, covariance) in [
        (regression, (design, values), exact),
        (covertype, (inputs, labels), laplace),
    ]:
        for size in (100, 1000, 20_000, 100_000):
            clouds, warned, sd = [], 0, covariance.diag().sqrt()
            for seed in range(options.seeds):
                torch.manual_seed(seed)
                target, x = build()
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    steps = EPOCHS * len(data[0]) // size
                    bs.train(target, bs.WhitenedSVGD([x]), data, steps=steps, batch_size=size, progress=False)
                clouds.append(x.detach().double())
                warned += bool(caught)
            cells = [worst([errors(x[:, :k], mean[:k], sd[:k]) for x in clouds]) for k in (10, len(sd))]
            yield [build.__name__, f"{size:,}", *cells, f"{warned} of {options.seeds}"]


def simulator(options: argparse.Namespace) -> Rows:
    """examples/inverse_problem.py, against a long run of `sample`. It saves its picture here."""
    from pyro.infer import MCMC, NUTS

    path = Path(__file__).resolve().parents[2] / "examples" / "inverse_problem.py"
    example = runpy.run_path(str(path))
    calls = 0

    def counted(weights: np.ndarray) -> Any:
        nonlocal calls
        calls += 1
        if np.abs(weights).max() > 20:  # the solver would overflow, as NUTS looks for a step size
            return np.inf, None
        return example["value_and_gradient"](weights)

    potential, init = bs.from_numpy(counted), example["init"]
    reference = bs.sample(potential, init, draws=4 * REFERENCE_DRAWS).draws

    def nuts() -> Tensor:
        kernel = NUTS(potential_fn=lambda point: potential(point["x"][None])[0], full_mass=True)
        chain = MCMC(kernel, 400, 200, initial_params={"x": init[0]}, disable_progbar=True)
        chain.run()
        return chain.get_samples()["x"]

    gaussian = np.random.default_rng(0).multivariate_normal(
        example["mode"].x, example["laplace_covariance"], 100_000
    )
    yield ["method", "calls", "errors"]
    moments = reference.mean(0), reference.std(0)
    yield ["Laplace", str(example["laplace_calls"]), worst([errors(gaussian, *moments)])]
    for name, method in {
        f"`WhitenedSVGD(batch_size={BATCH_SIZE})`": lambda: converge(potential, init, BATCH_SIZE)[0],
        "`sample(verify=False)`": lambda: bs.sample(potential, init, verify=False).particles,
        "`WhitenedSVGD`": lambda: converge(potential, init, None)[0],
        "Pyro's NUTS, dense mass, 200 + 400 draws": nuts,
        "`sample`": lambda: bs.sample(potential, init).draws,
    }.items():
        calls = 0
        found = errors(method(), *moments)
        yield [name, f"{calls:,}", worst([found])]


if __name__ == "__main__":
    tables = {table.__name__: table for table in (posteriors, minibatches, simulator)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds posteriordb/ and covertype/")
    parser.add_argument("--targets", nargs="+", choices=MODELS, default=[*list(EASY)[:12], *SMALL])
    parser.add_argument("--particles", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    header, *rows = tables[arguments.table](arguments)
    print(markdown(header, rows))

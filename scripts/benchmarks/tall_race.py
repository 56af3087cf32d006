"""Seconds to a least effective sample size of 400 on many rows: `sample` beside NumPyro and beside itself.

PYTHONPATH=scripts python -m benchmarks.tall_race covertype --data data/covtype.data.gz

Every racer has a fresh process on one core, and its clock includes compiling. The errors are against the
references of `tall_accuracy`, which must run first. A racer that falls short of 400 has its time for drawing
scaled up. NUTS would take too long, so its time is extrapolated: that of a step on the real rows, times the
steps that it needs on a normal with the posterior's mean and covariance, with the better of its two metrics.
"""

import argparse
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import bayes_svgd as bs
from bayes_svgd.diagnostics.mixing import mixing
from benchmarks.tall_accuracy import cached_reference
from benchmarks.tall_models import Model, covertype, poisson
from benchmarks.tall_reference import on_all_rows

WANTED, WARM_UP, PEER_DRAWS = 400, 500, 1000
SUBSAMPLE, BLOCKS = 1000, 100
"""Of HMCECS, as in NumPyro's own example on Covertype."""


class Finish(NamedTuple):
    seconds: float
    draws: Tensor | None = None


def build(name: str, data: Path | None) -> Model:
    torch.manual_seed(0)
    return covertype(data) if name == "covertype" else poisson(200_000)


def ours(model: Model, by_rows: bool, **_: Any) -> Finish:
    rows = bs.from_rows(model.terms, model.data, prior=model.prior)
    start = time.perf_counter()
    posterior = bs.sample(rows if by_rows else rows.__call__, torch.randn(100, model.size), draws=WANTED)
    assert posterior.converged
    return Finish(time.perf_counter() - start, posterior.draws)


def full_gradients(model: Model, near: Tensor, **_: Any) -> Finish:
    """1,500 of them, 32 at a time, which is how the chains would take them."""
    start = time.perf_counter()
    for _round in range(10):
        on_all_rows(model, near[:32].double())
    return Finish((time.perf_counter() - start) * 1500 / 320)


def numpyro_model(model: Model, name: str, subsample: int | None) -> Callable[..., None]:
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    def program(x: Any, y: Any) -> None:
        theta = numpyro.sample(
            "theta", dist.Normal(0, 5).expand([model.size]).mask(name != "covertype").to_event()
        )
        if name == "covertype":
            theta, log_alpha = theta[:-1], theta[-1]
            numpyro.factor(
                "prior", (1 + 55 / 2) * log_alpha - jnp.exp(log_alpha) * (0.01 + theta @ theta / 2)
            )
        with numpyro.plate("rows", len(y), subsample_size=subsample):
            outputs = numpyro.subsample(x, event_dim=1) @ theta
            family = dist.Bernoulli(logits=outputs) if name == "covertype" else dist.Poisson(jnp.exp(outputs))
            numpyro.sample("y", family, obs=numpyro.subsample(y, event_dim=0))

    return program


def run_chain(kernel: Any, warm_up: int, count: int, *data: Any, steps: str = "num_steps") -> tuple[Any, ...]:
    """The draws, and the leapfrog steps and the seconds of the warm-up and of drawing."""
    import jax
    from numpyro.infer import MCMC

    chain, start = (
        MCMC(kernel, num_warmup=warm_up, num_samples=count, progress_bar=False),
        time.perf_counter(),
    )
    chain.warmup(jax.random.key(0), *data, extra_fields=(steps,), collect_warmup=True)
    first, middle = int(chain.get_extra_fields()[steps].sum()), time.perf_counter()
    chain.run(jax.random.key(1), *data, extra_fields=(steps,))
    draws = torch.tensor(np.asarray(chain.get_samples()["theta"]))
    counts = np.array([first, int(chain.get_extra_fields()[steps].sum())])
    return draws, counts, np.array([middle - start, time.perf_counter() - middle])


def to_wanted(costs: Any, draws: Tensor) -> float:
    """The cost of the warm-up, and of as much drawing as gives the wanted effective size."""
    found = mixing(draws.view(2, -1, draws.shape[1]))
    return float(costs[0] + costs[1] * WANTED / float(torch.minimum(found.ess_bulk, found.ess_tail).min()))


def nuts(model: Model, name: str, near: Tensor) -> Finish:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro.infer import NUTS
    from numpyro.infer.util import initialize_model

    normal = numpyro.distributions.MultivariateNormal(near.mean(0).numpy(), near.double().T.cov().numpy())
    needed = []
    for is_dense in (False, True):
        kernel = NUTS(lambda: numpyro.sample("theta", normal), dense_mass=is_dense)
        draws, steps, _ = run_chain(kernel, WARM_UP, PEER_DRAWS)
        needed.append(to_wanted(steps, draws))

    @jax.jit
    def hundred_steps(theta: Any, *data: Any) -> Any:
        slope = jax.grad(potential(*data))
        return jax.lax.fori_loop(0, 100, lambda _, x: x - 1e-9 * slope({"theta": x})["theta"], theta)

    data = tuple(jnp.asarray(part.numpy()) for part in model.data)
    program = numpyro_model(model, name, None)
    potential = initialize_model(jax.random.key(0), program, model_args=data, dynamic_args=True).potential_fn
    hundred_steps(near[0].numpy(), *data).block_until_ready()
    start = time.perf_counter()
    hundred_steps(near[1].numpy(), *data).block_until_ready()
    seconds = (time.perf_counter() - start) / 100
    print(f"NUTS: {seconds * 1000:.1f} ms a step; {needed[0]:,.0f} steps diagonal, {needed[1]:,.0f} dense")
    return Finish(seconds * min(needed))


def hmcecs(model: Model, name: str, near: Tensor) -> Finish:
    """It is given the posterior's mean to expand at and its covariance as the metric, both for free."""
    import jax.numpy as jnp
    from numpyro.infer import HMCECS, NUTS, init_to_value

    centre = {"theta": jnp.asarray(near.mean(0).numpy())}
    inner = NUTS(
        numpyro_model(model, name, SUBSAMPLE),
        init_strategy=init_to_value(values=centre),
        dense_mass=True,
        inverse_mass_matrix=jnp.asarray(near.double().T.cov().numpy()),
        adapt_mass_matrix=False,
    )
    kernel = HMCECS(inner, num_blocks=BLOCKS, proxy=HMCECS.taylor_proxy(centre))
    data = (jnp.asarray(part.numpy()) for part in model.data)
    draws, _, seconds = run_chain(kernel, WARM_UP // 5, PEER_DRAWS, *data, steps="hmc_state.num_steps")
    return Finish(to_wanted(seconds, draws), draws)


RACERS: dict[str, Callable[..., Finish]] = {
    "sample": partial(ours, by_rows=True),
    "gradients": full_gradients,
    "all-rows": partial(ours, by_rows=False),
    "nuts": nuts,
    "hmcecs": hmcecs,
}


def race(racer: str, name: str, data: Path | None, near: Tensor | None) -> Finish:
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    return RACERS[racer](build(name, data), name=name, near=near)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", choices=["poisson", "covertype"])
    parser.add_argument("--data", type=Path, help="the Covertype file (default: download it)")
    parser.add_argument("--peers", nargs="*", choices=list(RACERS)[1:], default=list(RACERS)[1:])
    parser.add_argument("--references", type=Path, default=Path("runs/tall-references"))
    options = parser.parse_args()
    finishes: dict[str, Finish] = {}
    for racer in ["sample", *options.peers]:
        near = finishes["sample"].draws if finishes else None
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            finishes[racer] = pool.submit(race, racer, options.model, options.data, near).result()
    first = finishes["sample"]
    assert first.draws is not None
    truth = cached_reference(
        options.model, build(options.model, options.data), first.draws, options.references
    )
    print("| racer | seconds | over sample's | worst mean, sds | worst sd |\n" + "|---" * 5 + "|")
    for racer, (seconds, draws) in finishes.items():
        misses = "| " if draws is None else "{:.2f} | {:.0%}".format(*truth.misses(draws))
        print(f"| {racer} | {seconds:,.1f} | {seconds / first.seconds:,.1f}x | {misses} |")


if __name__ == "__main__":
    main()

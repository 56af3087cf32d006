"""Many small regressions on simulated data: sample_many(), sample() in a loop, or NumPyro's NUTS under vmap.

PYTHONPATH=scripts python -m benchmarks.many_fits --method many
"""

import resource
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import HalfNormal, Normal

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config
from bayes_svgd.diagnostics.mixing import mixing

CONSTRAINTS = {"sd": bs.constraints.positive}


def potential(p: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
    prior = Normal(0, 2).log_prob(p["w"]).sum(1) + HalfNormal(1).log_prob(p["sd"])
    return -prior - Normal(p["w"][:, :1] + p["w"][:, 1:] * x, p["sd"][:, None]).log_prob(y).sum(1)


def init() -> dict[str, Tensor]:
    return {"w": torch.randn(100, 2), "sd": torch.randn(100).exp()}


def by_chain(fit: bs.Posterior) -> Tensor:
    return torch.column_stack(list(fit.draws.values())).unflatten(0, (fit.chains, -1))


def many(x: Tensor, y: Tensor) -> Any:
    return map(by_chain, bs.sample_many(potential, init(), (x, y), CONSTRAINTS))


def loop(x: Tensor, y: Tensor) -> Any:
    def one(x: Tensor, y: Tensor) -> bs.Posterior:
        return bs.sample(lambda p: potential(p, x, y), init(), constraints=CONSTRAINTS, draws=400)

    return map(by_chain, list(map(one, x, y)))


def nuts(x: Tensor, y: Tensor) -> Any:
    """One chain a fit, with about the fewest iterations that give most of them 400 effective draws."""
    import jax
    import numpyro
    import numpyro.distributions as dist

    def model(x: Any, y: Any) -> None:
        w = numpyro.sample("w", dist.Normal(0, 2).expand([2]))
        numpyro.sample("y", dist.Normal(w[0] + w[1] * x, numpyro.sample("sd", dist.HalfNormal(1))), obs=y)

    def one(key: Any, x: Any, y: Any) -> Any:
        run = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False
        )
        run.run(key, x, y)
        return jax.numpy.column_stack([run.get_samples()[name] for name in ("w", "sd")])

    draws = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), len(x)), x.numpy(), y.numpy())
    return torch.from_numpy(np.array(draws))[:, None]


METHODS: dict[str, Callable[[Tensor, Tensor], Any]] = {"many": many, "loop": loop, "numpyro": nuts}


@dataclass(frozen=True)
class Config:
    method: Literal["many", "loop", "numpyro"] = option("many", "what fits them")
    fits: int = option(200, "data sets", minimum=1)
    rows: int = option(30, "of each", minimum=1)


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(Config, argv, description=__doc__)
    torch.manual_seed(0)
    x, (intercept, slope, sd) = torch.randn(config.fits, config.rows), torch.randn(3, config.fits, 1)
    y = intercept + slope * x + (sd / 2).exp() * torch.randn_like(x)
    # Imports are off the clock.
    _ = __import__("numpyro.infer") if config.method == "numpyro" else bs.sample_many
    start = time.process_time()
    fits = METHODS[config.method](x, y)
    seconds = time.process_time() - start
    ess = np.array([float(torch.stack(mixing(draws)[:2]).min()) for draws in fits])
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{seconds:.1f} s of CPU, peak memory {megabytes:.0f} MB, "
        f"median ESS {np.median(ess):.0f}, {(ess >= 400).sum()} of {len(ess)} fits at 400 or more"
    )


if __name__ == "__main__":
    sys.exit(report_errors(main))

"""NumPyro's NUTS on a `Model` built for JAX. Constraints and Jacobians are NumPyro's, not ours."""

from collections.abc import Callable
from typing import Any

from posteriors.model import Arrays, Model


def jax_arrays() -> Arrays:
    import jax

    jax.config.update("jax_enable_x64", True)
    return Arrays(jax.numpy, jax.numpy.float64)


def program(model: Model) -> Callable[[], None]:
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    def run() -> None:
        sites = {}
        for name, shape in model.shapes.items():
            support = getattr(constraints, model.supports.get(name, "real"))
            sites[name] = numpyro.sample(name, ImproperUniform(support, (), shape))[None]
        numpyro.factor("density", -model.potential(sites)[0])

    return run


def run_nuts(model: Model, warm_up: int, draws: int, seed: int, **settings: Any) -> Any:
    """One finished chain, whose extra fields hold `diverging` and `num_steps`."""
    import jax
    from numpyro.infer import MCMC, NUTS

    chain = MCMC(NUTS(program(model), **settings), num_warmup=warm_up, num_samples=draws, progress_bar=False)
    chain.run(jax.random.PRNGKey(seed), extra_fields=("diverging", "num_steps"))
    return chain

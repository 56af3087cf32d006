"""The methods compared. Each maps a model and a start to particles and to its own verdict on them."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

import bayes_svgd as bs
from bayes_svgd.inference.density import Density
from posteriors.models import Model, Parameters

STEPS, LR = 2000, 0.05
NUTS_WARM_UP, NUTS_DRAWS = 500, 1000

Result = tuple[Parameters, bool]
"""The particles, and False if the method said that they had not converged."""


def standard_start(model: Model, particles: int, dtype: torch.dtype) -> Parameters:
    """N(0, I) in unconstrained space."""
    supports = _constraints(model)
    return {
        name: biject_to(supports.get(name, constraints.real))(torch.randn(particles, *shape).to(dtype))
        for name, shape in model.shapes.items()
    }


def _constraints(model: Model) -> dict[str, constraints.Constraint]:
    return {name: getattr(constraints, support) for name, support in model.supports.items()}


def default_sample(model: Model, init: Parameters) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.ConvergenceWarning)  # the table reports it
        posterior = bs.sample(model.potential, init, constraints=_constraints(model), progress=False)
    return posterior.particles, posterior.converged


def _unconstrained(method: Callable[[Density], Tensor]) -> Callable[[Model, Parameters], Result]:
    def run(model: Model, init: Parameters) -> Result:
        target = Density(model.potential, init, _constraints(model))
        return dict(target.constrain(method(target).detach())), True

    return run


def plain_svgd(target: Density) -> Tensor:
    x = target.start.clone().requires_grad_()
    sampler = bs.SVGD([x], lr=LR)
    for _ in range(STEPS):
        sampler.zero_grad()
        target.potential(x).sum().backward()
        sampler.step()
    return x


def pyro_svgd(target: Density) -> Tensor:
    """Pyro's default kernel and mode, with Adam. It draws its own N(0, I) start from the masked prior."""
    import pyro
    from pyro.distributions import Normal
    from pyro.infer import SVGD, RBFSteinKernel

    def program() -> None:
        u = pyro.sample("u", Normal(torch.zeros_like(target.start[0]), 1.0).to_event(1).mask(False))
        pyro.factor("density", -target.potential(u))

    pyro.clear_param_store()
    adam = pyro.optim.Adam({"lr": LR})  # type: ignore[attr-defined]
    sampler = SVGD(program, RBFSteinKernel(), adam, len(target.start), max_plate_nesting=0)
    for _ in range(STEPS):
        sampler.step()
    return sampler.get_named_particles()["u"]


def pyro_nuts(target: Density) -> Tensor:
    """One chain with Pyro's defaults."""
    from pyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda site: target.potential(site["u"][None])[0])
    chain = MCMC(
        kernel, NUTS_DRAWS, NUTS_WARM_UP, initial_params={"u": target.start[0]}, disable_progbar=True
    )
    chain.run()
    return chain.get_samples()["u"]


CONTESTANTS = {
    "sample": default_sample,
    "svgd": _unconstrained(plain_svgd),
    "pyro_svgd": _unconstrained(pyro_svgd),
    "pyro_nuts": _unconstrained(pyro_nuts),
}

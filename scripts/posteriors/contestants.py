"""The methods compared. Each maps a model and a start to particles and to its own verdict on them."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

import bayes_svgd as bs
from bayes_svgd.inference.chains.run import ChainRun
from bayes_svgd.inference.convergence.causes import FaultyPotentialError
from bayes_svgd.inference.density import Density
from posteriors.model import Model, Parameters

STEPS, LR = 2000, 0.05


class Result(NamedTuple):
    """The draws or particles; False if the method said that they had not converged; 0 if no one counted."""

    rows: Parameters
    converged: bool = True
    gradients: int = 0


def standard_start(model: Model, particles: int, dtype: torch.dtype, sd: float = 1.0) -> Parameters:
    """N(0, sd^2 I) in unconstrained space."""
    supports = model.constraints
    return {
        name: biject_to(supports.get(name, constraints.real))(sd * torch.randn(particles, *shape).to(dtype))
        for name, shape in model.shapes.items()
    }


def run_sample(model: Model, init: Parameters, **options: Any) -> bs.Posterior:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.ConvergenceWarning)  # the tables report it
        return bs.sample(model.potential, init, constraints=model.constraints, progress=False, **options)


def default_sample(model: Model, init: Parameters) -> Result:
    posterior = run_sample(model, init)
    return Result(posterior.draws, posterior.converged, posterior.gradient_evaluations or 0)


def sample_particles(model: Model, init: Parameters) -> Result:
    posterior = run_sample(model, init)
    return Result(posterior.particles, posterior.converged, posterior.gradient_evaluations or 0)


def chains_alone(model: Model, init: Parameters) -> Result:
    """`sample` without its SVGD stage, to show what that stage saves."""
    density = Density(model.potential, init, model.constraints)
    chains = ChainRun(density, 2000, int(torch.randint(2**31, ())), lambda *_: None)
    with torch.no_grad():
        try:
            converged = chains.run(density.start, density.start) is None
        except FaultyPotentialError:
            converged = False
    draws = chains.draws()
    rows = density.start if draws is None else draws.flatten(0, 1)
    return Result(dict(density.constrain(rows)), converged, density.evaluations)


def _unconstrained(method: Callable[[Density], Tensor]) -> Callable[[Model, Parameters], Result]:
    def run(model: Model, init: Parameters) -> Result:
        target = Density(model.potential, init, model.constraints)
        return Result(dict(target.constrain(method(target).detach())))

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


CONTESTANTS = {
    "sample": default_sample,
    "particles": sample_particles,
    "chains_alone": chains_alone,
    "svgd": _unconstrained(plain_svgd),
    "pyro_svgd": _unconstrained(pyro_svgd),
}

"""`sample`: choose a sampler, run it to convergence, and say so if it did not get there."""

import numbers
import warnings

import torch
from torch.distributions import Distribution

from bayes_svgd.diagnostics.particles import Particles
from bayes_svgd.diagnostics.potentials import Potential
from bayes_svgd.inference.methods import run_noisy, run_whitened
from bayes_svgd.inference.posterior import Posterior
from bayes_svgd.inference.run import Run, RunawayError
from bayes_svgd.inference.target import Constraints, Target
from bayes_svgd.optim import checks
from bayes_svgd.optim.whitened_cloud import DegenerateCloudError

_DEFAULT_STEPS = {"whitened": 1500, "noisy": 10_000}
_IMPROPER = (
    "The posterior may be improper: give every parameter a prior, and check that the potential is minus the "
    "log density."
)


class ConvergenceWarning(UserWarning):
    """The particles should not be trusted as a posterior."""


def sample(
    potential: Potential | Distribution,
    init: Particles,
    *,
    constraints: Constraints = None,
    method: str = "auto",
    steps: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    verify: bool = True,
) -> Posterior:
    """Particles that stand for the density exp(-potential), with nothing to tune.

    A step into a region where the potential is not finite is shortened. If the run does not converge, the
    result has `converged` False and a `ConvergenceWarning` says what to try.

    Args:
        potential: F = -log density up to a constant, from m particles in the form of `init` to `[m]`. It must
            give the same value each time, so no minibatches. Or a `Distribution`, whose support is respected.
        init: the n starting particles, an `[n, ...]` tensor or a dict of them; 100 normal draws suit most
            problems. It is not changed.
        constraints: from `torch.distributions.constraints`: one for a tensor, or a dict for some of the
            names. `init`, the potential's argument and the result are all in the constrained space, and the
            Jacobian is added for you.
        method: `"whitened"` (`WhitenedSVGD`), `"noisy"` (`NoisySVGD`), or `"auto"`: the first if there are
            n > d + 1 particles for d free parameters.
        steps: the most steps to take; by default 1,500 whitened or 10,000 noisy ones.
        seed: of the random numbers; by default drawn from torch's global generator.
        progress: show a progress line; by default only on a terminal.
        verify: test the whitened method's result against short Markov chains, and run it again (twice at
            most) from their draws if they disagree. A test costs the gradients of about 300 steps, and on
            a hard target up to 1,700.
    """
    from tqdm.auto import tqdm

    checks.one_of("method", method, ("auto", *_DEFAULT_STEPS))
    if steps is not None:
        steps = checks.positive_int("steps", steps)
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, numbers.Integral)):
        raise ValueError(f"seed must be a whole number or None, got {seed!r}.")
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else int(seed) % 2**63

    hidden = None if progress is None else not progress
    with torch.inference_mode(False), torch.no_grad():
        target = Target(potential, init, constraints)
        n, d = target.start.shape
        if n == 1:
            raise ValueError(
                f"init holds 1 particle, of {d} numbers. Dimension 0 indexes particles: start from about "
                f"100, such as torch.randn(100, {d})."
            )
        if method == "auto":
            method = "whitened" if n > d + 1 else "noisy"
        with tqdm(desc=f"{method} SVGD", unit=" steps", disable=hidden) as bar:
            run = Run(target, steps or _DEFAULT_STEPS[method], bar.update)
            problem = _converge(run, method, seed, verify)
        if problem:
            message = " ".join([f"sample() did not converge: {problem}", *_likely_causes(run)])
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return Posterior(target.constrain(run.x), problem is None, method=method, history=run.history)


def _converge(run: Run, method: str, seed: int, verify: bool) -> str | None:
    try:
        return run_whitened(run, seed, verify) if method == "whitened" else run_noisy(run, seed)
    except RunawayError:
        return f"the particles ran off towards infinity. {_IMPROPER}"
    except DegenerateCloudError:
        if run.steps == 0:
            raise
        return f"the particles flattened into a plane. {_IMPROPER}"


def _likely_causes(run: Run) -> list[str]:
    causes = []
    if not torch.allclose(run.target(run.x)[1], run.target(run.x)[1], rtol=1e-3, atol=0):
        causes.append(
            "The potential is random, giving two results for one input. For minibatches or dropout, use a "
            "sampler in a loop of your own."
        )
    if run.last_back_off is not None and run.last_back_off > 0.8 * run.steps:
        causes.append(
            "The particles keep meeting points where the potential is not finite. If a parameter is bounded, "
            "declare it in constraints=."
        )
    x = run.x.double()
    x = (x - x.mean(0)) / x.abs().amax(0).clamp_min(1e-300)
    narrowest = torch.linalg.svdvals(x).min() / len(x) ** 0.5 if len(x) > x.shape[1] + 1 else x.std(0).min()
    if narrowest < 300 * torch.finfo(run.x.dtype).eps:
        causes.append(
            f"In some direction the cloud is too thin for {run.x.dtype} to resolve. Centre the covariates, "
            "give collinear parameters priors"
            + (", or use float64." if run.x.dtype == torch.float32 else ".")
        )
    return causes

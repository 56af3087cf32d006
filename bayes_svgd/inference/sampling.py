"""`sample`: choose a sampler, run it to convergence, and say so if it did not get there."""

import warnings

import torch
from torch.distributions import Distribution

from bayes_svgd._core.arguments import check_count, one_of, seed_or_draw
from bayes_svgd._core.particles import Particles
from bayes_svgd._core.potentials import Potential, as_potential, check_rows_apart
from bayes_svgd.inference.causes import IMPROPER, gradient_misses_changes, likely_causes
from bayes_svgd.inference.density import Constraints, Density
from bayes_svgd.inference.methods import run_noisy, run_whitened
from bayes_svgd.inference.posterior import Posterior
from bayes_svgd.inference.run import PinnedError, Run, RunawayError
from bayes_svgd.optim.whitened.cloud import DegenerateCloudError

_DEFAULT_STEPS = {"whitened": 1500, "noisy": 10_000}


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
            most) from their draws if they disagree. A test costs the gradients of about 330 steps, and on
            a hard target up to 1,700. Of the noisy method, test the gradient against the potential.
    """
    from tqdm.auto import tqdm

    if isinstance(potential, torch.Tensor | dict) and (callable(init) or isinstance(init, Distribution)):
        raise TypeError("The arguments are swapped: call sample(potential, init).")
    one_of("method", method, ("auto", *_DEFAULT_STEPS))
    if steps is not None:
        steps = check_count("steps", steps)
    seed = seed_or_draw(seed)

    hidden = None if progress is None else not progress
    with torch.inference_mode(False), torch.no_grad():
        target = Density(potential, init, constraints)
        n, d = target.start.shape
        if n == 1:
            raise ValueError(
                f"init holds 1 particle, of {d} numbers. Dimension 0 indexes particles: start from about "
                f"100, such as torch.randn(100, {d})."
            )
        check_rows_apart(as_potential(potential), target.constrain(target.start))
        target.check_simplexes_declared()
        if method == "auto":
            method = "whitened" if n > d + 1 else "noisy"
        with tqdm(desc=f"{method} SVGD", unit=" steps", disable=hidden) as bar:
            run = Run(target, steps or _DEFAULT_STEPS[method], bar.update)
            problem = _converge(run, method, seed, verify)
        if problem:
            causes = [cause for cause in likely_causes(run) if cause not in problem]
            message = " ".join([f"sample() did not converge: {problem}", *causes])
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return Posterior(target.constrain(run.x), problem is None, method=method, history=run.history)


def _converge(run: Run, method: str, seed: int, verify: bool) -> str | None:
    try:
        if method == "whitened":
            return run_whitened(run, seed, verify)
        problem = run_noisy(run, seed)
        if problem is None and verify and gradient_misses_changes(run):
            return "the particles settled, but by gradients that do not describe the potential."
        return problem
    except PinnedError:
        return f"the particles were stuck after {run.steps} steps."
    except RunawayError:
        return f"the particles ran off towards infinity. {IMPROPER}"
    except DegenerateCloudError:
        if run.steps == 0:
            raise
        return f"the particles flattened into a plane. {IMPROPER}"

"""Faults of a potential that show once the particles have run on it."""

import torch

from bayes_svgd.diagnostics.collapse import spread_from_gradients
from bayes_svgd.inference.run import Run

IMPROPER = (
    "The posterior may be improper: give every parameter a prior, and check that the potential is minus the "
    "log density."
)
SEGMENTS = 32
LEAST_MISMATCH = 0.2
"""In units of log density."""


def likely_causes(run: Run) -> list[str]:
    """Sentences for the warning about a run that failed."""
    causes = []
    if not torch.allclose(run.target(run.x)[1], run.target(run.x)[1], rtol=1e-3, atol=0):
        causes.append(
            "The potential is random, giving two results for one input. For minibatches or dropout, use a "
            "sampler in a loop of your own."
        )
    elif gradient_misses_changes(run):
        causes.append(
            "The potential changes in ways that its gradient does not show. Look for a term that went "
            "through .detach(), .item(), NumPy or torch.tensor(...), and smooth any jump."
        )
    # Early on, a small spread only shows a narrow start.
    if spread_from_gradients(run.x.double(), run.gradients.double()) < (0.05 if run.steps >= 50 else 0):
        causes.append(IMPROPER)  # nothing pulls the particles together
    if _rounding(run) > 0.25:
        causes.append(
            f"The potential is about {float(run.values.median()):.2g}, too large for {run.values.dtype} to "
            "resolve differences between particles. Drop its constant terms"
            + (", or use float64." if run.values.dtype == torch.float32 else ".")
        )
    if run.last_back_off is not None and run.last_back_off > 0.8 * run.steps:
        causes.append(
            "The particles keep meeting points where the potential is not finite. If a parameter is bounded, "
            "or lies on a simplex, declare it in constraints=."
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


def gradient_misses_changes(run: Run) -> bool:
    """Whether F(b) - F(a) differs from the integral of grad F from a to b, for pairs of particles.

    A jump or a detached term does that. The samplers read gradients only, so they follow another density.
    """
    ends = run.x.roll(1, 0)
    values, slopes = [], []
    for node in range(SEGMENTS + 1):
        value, gradients = run.target(run.x.lerp(ends, node / SEGMENTS))
        values.append(value.double())
        slopes.append((gradients.double() * (ends - run.x)).sum(1))
    usable = torch.stack(values).isfinite().all(0)
    fine = torch.trapezoid(torch.stack(slopes), dx=1 / SEGMENTS, dim=0)
    coarse = torch.trapezoid(torch.stack(slopes[::2]), dx=2 / SEGMENTS, dim=0)
    mismatch, quadrature_error = (
        float(gap[usable].square().mean().sqrt()) for gap in (values[-1] - values[0] - fine, fine - coarse)
    )
    # One pair's two integrals can agree by chance, so the fewer the pairs, the wider the margin.
    margin = 4 + 40 / max(int(usable.sum()), 1)
    return mismatch > LEAST_MISMATCH + margin * quadrature_error + 4 * _rounding(run)


def _rounding(run: Run) -> float:
    return float(run.values.abs().median()) * torch.finfo(run.values.dtype).eps

"""The spread check: have the particles collapsed?"""

from torch import Tensor
from torch.distributions import Distribution

from bayes_svgd._core.particles import Particles, check_particles
from bayes_svgd._core.potentials import Potential, points_and_gradients


def spread(particles: Particles, potential: Potential | Distribution) -> float:
    """mean((x - m) . grad F(x)) / d, with m the particles' mean: 1 under the target, lower after collapse.

    Integration by parts gives the 1, for a density that vanishes at the edge of its support. On
    N(mu, Sigma) the value is trace(Sigma^-1 C) / d, where C is the particles' covariance: the mean ratio
    of their variance to the true one. It costs n gradients.

    Args:
        particles: an `[n, ...]` tensor, or a dict of them.
        potential: F, from particles in the same form to `[n]`, or a `Distribution`.
    """
    check_particles(particles)
    return spread_from_gradients(*points_and_gradients(particles, potential))


def spread_from_gradients(points: Tensor, gradients: Tensor) -> float:
    """The spread check of `[n, d]` points whose gradients are at hand."""
    return float(((points - points.mean(0)) * gradients).mean())

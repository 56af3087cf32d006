"""The settings under which Das & Nagaraj (2023) prove their rates.

`alpha` in (0, 2] is the growth of the potential, F(x) >= d1 |x|^alpha - d2: 2 for a sub-Gaussian target and
1 for a sub-exponential one. The paper gives the step size up to a constant; here that constant is 1.
"""

import math

import torch
from torch import Tensor

from bayes_svgd._core.arguments import check_count
from bayes_svgd.kernels.distances import compute_dtype


def uniform_ball(
    num_particles: int,
    dim: int,
    smoothness: float = 1.0,
    *,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """`[num_particles, dim]` draws, uniform in the ball of radius sqrt(d / L), for an L-smooth potential."""
    shape = check_count("num_particles", num_particles), check_count("dim", dim)
    if not 0 < smoothness < math.inf:
        raise ValueError(f"smoothness must be a positive finite number, got {smoothness!r}.")
    dtype = dtype or torch.get_default_dtype()
    # The first d coordinates of a uniform point on the sphere in d + 2 dimensions are uniform in the ball.
    normal = torch.randn(shape[0], dim + 2, generator=generator, dtype=compute_dtype(dtype), device=device)
    return (normal[:, :dim] * (math.sqrt(dim / smoothness) / normal.norm(dim=1, keepdim=True))).to(dtype)


def paper_step_size(batch_size: int, dim: int, num_steps: int, alpha: float = 2.0) -> float:
    """(K d)^eta / T^(1 - eta) with eta = alpha / (2 (1 + alpha)): the lr for `step_rule="sgd"`."""
    eta = _checked_alpha(alpha) / (2 * (1 + alpha))
    sources = check_count("batch_size", batch_size) * check_count("dim", dim)
    return sources**eta / check_count("num_steps", num_steps) ** (1 - eta)


def vp_budget(num_particles: int, dim: int, alpha: float = 2.0) -> int:
    """VP-SVGD's K T = d^(alpha / (2 + alpha)) n^(2 (1 + alpha) / (2 + alpha)) (Corollary 1), rounded up."""
    exponent = _checked_alpha(alpha) / (2 + alpha)
    budget = check_count("dim", dim) ** exponent * check_count("num_particles", num_particles) ** (
        1 + exponent
    )
    return math.ceil(budget * (1 - 1e-14))  # rounding error must not lift a whole number to the next


def gb_budget(num_particles: int) -> int:
    """GB-SVGD's K T = sqrt(n) (Corollary 2), rounded up."""
    return math.isqrt(check_count("num_particles", num_particles) - 1) + 1


def _checked_alpha(alpha: float) -> float:
    if not 0 < alpha <= 2:
        raise ValueError(f"alpha must lie in (0, 2], got {alpha!r}. Use 2 for Gaussian tails or lighter.")
    return alpha

"""Distribution functions of each entry of a torch distribution, and quantiles of a mixture of them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

# Families without a cdf in torch: the parameters that SciPy's takes, and that function of (scipy.special,
# value, parameters). A count's value is whole and lies in its support.
_FROM_SCIPY: dict[type[D.Distribution], tuple[tuple[str, ...], Callable[..., Any]]] = {
    D.StudentT: (("df", "loc", "scale"), lambda f, x, df, loc, scale: f.stdtr(df, (x - loc) / scale)),
    D.Poisson: (("rate",), lambda f, k, rate: f.pdtr(k, rate)),
    D.NegativeBinomial: (("total_count", "logits"), lambda f, k, n, z: f.betainc(n, k + 1, f.expit(-z))),
    D.Binomial: (("total_count", "logits"), lambda f, k, n, z: f.betainc(n - k, k + 1, f.expit(-z))),
    D.Geometric: (("logits",), lambda f, k, z: -f.expm1((k + 1) * f.log_expit(-z))),
    D.Beta: (("concentration1", "concentration0"), lambda f, x, a, b: f.betainc(a, b, x)),
    D.Gamma: (("concentration", "rate"), lambda f, x, a, rate: f.gammainc(a, x * rate)),
}
_BISECTIONS = {torch.float32: 27, torch.float64: 55}
_MOST_WIDENINGS = 60


def marginal(distribution: D.Distribution) -> D.Distribution:
    """A distribution of single numbers with the same marginals, where one is known."""
    while isinstance(distribution, D.Independent):
        distribution = distribution.base_dist
    if isinstance(distribution, D.MultivariateNormal | D.LowRankMultivariateNormal):
        return D.Normal(distribution.mean, distribution.stddev)
    return distribution


def scipy_family(distribution: D.Distribution) -> tuple[tuple[str, ...], Callable[..., Any]] | None:
    # A subclass with a density of its own, such as a zero-inflated one, is another family.
    log_prob = type(distribution).log_prob
    return next((entry for kind, entry in _FROM_SCIPY.items() if kind.log_prob is log_prob), None)


def scipy_cdf(formula: Callable[..., Any], values: Tensor, parameters: list[Tensor]) -> Tensor:
    from scipy import special

    arrays = [tensor.detach().cpu().double().numpy() for tensor in (values, *parameters)]
    return torch.from_numpy(formula(special, *arrays)).to(parameters[0])


def support(distribution: D.Distribution) -> Any:
    """The reals, for a user's distribution that does not say."""
    try:
        return distribution.support or D.constraints.real
    except NotImplementedError:
        return D.constraints.real


def bounds(distribution: D.Distribution, like: Tensor) -> tuple[Tensor, Tensor]:
    """The ends of each entry's support; for a mixture, the widest of its components'."""
    if isinstance(distribution, D.MixtureSameFamily):
        components = distribution.component_distribution
        low, high = bounds(components, like.new_zeros(components.batch_shape))
        return low.amin(-1), high.amax(-1)
    ends = support(distribution)
    zeros = torch.zeros_like(like)
    return zeros + getattr(ends, "lower_bound", -torch.inf), zeros + getattr(ends, "upper_bound", torch.inf)


def quantile(
    cdf: Callable[[Tensor], Tensor], probability: float, centre: Tensor, width: Tensor, discrete: bool
) -> Tensor:
    """The least x with cdf(x) >= probability, entry by entry, searching outwards from `centre`."""
    low, high = centre - width, centre + width
    if discrete:
        low, high = low.floor(), high.ceil()
    for _ in range(_MOST_WIDENINGS):
        too_high, too_low = cdf(low) >= probability, cdf(high) < probability
        if not (too_high | too_low).any():
            break
        step = 2 * (high - low)
        low, high = (
            torch.where(too_high, low - step, torch.where(too_low, high, low)),
            torch.where(too_low, high + step, torch.where(too_high, low, high)),
        )
    # Twice the digits of the dtype at most, for a quantile far closer to 0 than the distribution is wide.
    for _ in range(2 * _BISECTIONS[centre.dtype]):
        resolution = (
            1 if discrete else 4 * torch.finfo(centre.dtype).eps * torch.maximum(low.abs(), high.abs())
        )
        if (high - low <= resolution).all():
            break
        middle = ((low + high) / 2).floor() if discrete else (low + high) / 2
        below = cdf(middle) < probability
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return high

"""Distribution functions of each entry of a torch distribution."""

import copy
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


def cdf(distribution: D.Distribution, values: Tensor) -> Tensor:
    """Torch's, without its validation: far out, a transform rounds a possible value onto its base's bound."""
    return _unvalidated(distribution).cdf(values)


def _unvalidated(distribution: D.Distribution) -> D.Distribution:
    twin = copy.copy(distribution)
    parts = {
        name: _unvalidated(part) for name, part in vars(twin).items() if isinstance(part, D.Distribution)
    }
    vars(twin).update(parts, _validate_args=False)
    return twin

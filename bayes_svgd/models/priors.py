"""Priors over a module's parameters."""

import copy
from collections.abc import Mapping
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MixtureSameFamily, constraints

from bayes_svgd.models.precision import Precision
from bayes_svgd.models.selection import Selection, at_least_float32


class Prior(nn.Module):
    """Base class. A subclass needs only `potential`."""

    def potential(self, parameters: Mapping[str, Tensor], particles: Selection = None) -> Tensor:
        """-log density up to a constant, `[m]`, of named tensors `[m, ...]`: the rows `particles`."""
        raise NotImplementedError(f"{type(self).__name__} must define potential(parameters, particles).")

    def allocate(self, num_particles: int, like: Tensor) -> None:
        """Create the prior's own parameters, `[num_particles, ...]`, in the dtype of `like`."""


PriorLike = Prior | Distribution


class GaussianPrior(Prior):
    """w ~ N(0, I / lambda), with a learnt precision lambda ~ Gamma(shape, rate) unless `sd` fixes it.

    The defaults are those of Liu & Wang's regression network (2016).
    """

    def __init__(
        self, sd: float | None = None, *, shape: float = 1.0, rate: float = 0.1, initial_sd: float = 1.0
    ) -> None:
        super().__init__()
        self.precision = Precision(sd, shape, rate, initial_sd)

    def allocate(self, num_particles: int, like: Tensor) -> None:
        self.precision.allocate(num_particles, like)

    def potential(self, parameters: Mapping[str, Tensor], particles: Selection = None) -> Tensor:
        rows = [_as_rows(values) for values in parameters.values()]
        squares = torch.stack([(row * row).sum(1) for row in rows]).sum(0)
        if not self.precision.learnt:
            return squares * (self.precision.start / 2)
        log_precision = self.precision.log(particles, squares)
        count = sum(row.shape[1] for row in rows)
        return (log_precision.exp() * squares - count * log_precision) / 2 + self.precision.potential(
            log_precision
        )


class _Elementwise(Prior):
    """Every entry independently from one torch distribution."""

    def __init__(self, distribution: Distribution) -> None:
        super().__init__()
        if not _covers_the_reals(distribution) or distribution.batch_shape.numel() != 1:
            raise ValueError(
                f"A distribution used as a prior must be one scalar distribution over all reals, such as "
                f"Laplace(0.0, 1.0), because parameters are unconstrained; got {distribution}. "
                "For anything else subclass Prior."
            )
        self.distribution = distribution

    def potential(self, parameters: Mapping[str, Tensor], particles: Selection = None) -> Tensor:
        terms = [self.distribution.log_prob(_as_rows(values)).sum(1) for values in parameters.values()]
        return -torch.stack(terms).sum(0)

    def extra_repr(self) -> str:
        return repr(self.distribution)


class _ByName(Prior):
    """Each parameter goes to the first shell-style pattern that matches its name."""

    def __init__(self, priors: Mapping[str, PriorLike], names: list[str]) -> None:
        super().__init__()
        self.groups: list[list[str]] = []
        left = names
        for pattern in priors:
            self.groups.append([name for name in left if fnmatchcase(name, pattern)])
            if not self.groups[-1]:
                raise ValueError(
                    f"The prior's pattern {pattern!r} matches none of {left}, the trainable parameters that "
                    "earlier patterns left."
                )
            left = [name for name in left if name not in self.groups[-1]]
        if left:
            raise ValueError(f"No pattern of the prior matches {left}. End the dict with a '*' entry.")
        self.priors = [
            own_prior(prior, group) for prior, group in zip(priors.values(), self.groups, strict=True)
        ]
        self.parts = nn.ModuleList(self.priors)

    def allocate(self, num_particles: int, like: Tensor) -> None:
        for prior in self.priors:
            prior.allocate(num_particles, like)

    def potential(self, parameters: Mapping[str, Tensor], particles: Selection = None) -> Tensor:
        terms = [
            prior.potential({name: parameters[name] for name in group}, particles)
            for prior, group in zip(self.priors, self.groups, strict=True)
        ]
        return torch.stack(terms).sum(0)


def own_prior(prior: PriorLike | Mapping[str, PriorLike], names: list[str]) -> Prior:
    """A model's private copy of `prior`, over the parameters called `names`."""
    if isinstance(prior, Prior):
        return copy.deepcopy(prior)
    if isinstance(prior, Distribution):
        return _Elementwise(prior)
    if isinstance(prior, Mapping):
        return _ByName(prior, names)
    raise TypeError(
        "prior must be a Prior such as GaussianPrior(1.0), a torch distribution, or a dict from name "
        f"patterns to those; got {prior!r}."
    )


def _covers_the_reals(distribution: Distribution) -> bool:
    if isinstance(distribution, MixtureSameFamily):
        return _covers_the_reals(distribution.component_distribution)
    return isinstance(distribution.support, type(constraints.real))  # not `is`: a copy has its own


def _as_rows(values: Tensor) -> Tensor:
    return at_least_float32(values.unsqueeze(1) if values.dim() == 1 else values.flatten(1))

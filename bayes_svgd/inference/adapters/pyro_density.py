"""One Pyro site's log density. With validation off, torch's own is often finite outside the support."""

import math
from contextlib import suppress
from typing import Any

import torch
from pyro.distributions import MaskedDistribution, Unit
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import (
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
    transform_to,
)

Site = Any


def log_density(site: Site) -> Tensor:
    """Minus infinity at an impossible value, and 0 at a masked one, whatever that is."""
    distribution, mask, summed = unwrap(site)
    value = site["value"]
    if isinstance(distribution, Unit) or mask is False:
        values = site["fn"].log_prob(value) if site["mask"] is not False else _zeros(site["fn"], value)
        return scale_and_mask(values, site["scale"], site["mask"])
    if mask is not None:  # masking the result alone would leave NaN in the gradient
        stand_in = _possible_value(distribution, value).detach().to(value)
        value = value.where(_padded(mask, len(distribution.event_shape)), stand_in)
    values = scale_and_mask(_checked(distribution, value, site), mask=mask)
    values = values.flatten(-summed).sum(-1) if summed else values
    return scale_and_mask(values, site["scale"])


def unwrap(site: Site) -> tuple[Any, Any, int]:
    """The distribution inside `mask` and `to_event`, all masks as one, and how many dimensions are summed.

    The mask is None if every value counts, and False if none does.
    """
    distribution, mask, summed = site["fn"], None if site["mask"] is True else site["mask"], 0
    while isinstance(distribution, Independent | MaskedDistribution):
        if isinstance(distribution, Independent):
            summed += distribution.reinterpreted_batch_ndims
            if isinstance(mask, Tensor):
                mask = _padded(mask, distribution.reinterpreted_batch_ndims)
        elif (own := distribution._mask) is not True and mask is not False:
            mask = own if mask is None or own is False else mask & own
        distribution = distribution.base_dist
    return distribution, mask, summed


def _checked(distribution: Any, value: Tensor, site: Site) -> Tensor:
    if type(distribution).log_prob is MixtureSameFamily.log_prob:  # one component may allow it, another not
        each = value.unsqueeze(-1 - len(distribution.event_shape))
        parts = _checked(distribution.component_distribution, each, site)
        return (parts + distribution.mixture_distribution.logits).logsumexp(-1)
    values = distribution.log_prob(value, *site["args"], **site["kwargs"])
    for inside, event_dims in _support_checks(distribution, value.detach(), site["is_observed"]):
        values = values.where(inside.flatten(-event_dims).all(-1) if event_dims > 0 else inside, -math.inf)
    return values


def _support_checks(distribution: Any, value: Tensor, is_given: bool) -> list[tuple[Tensor, int]]:
    """Whether the value is possible, each with the number of event dimensions that it still has."""
    events = len(distribution.event_shape)
    if isinstance(distribution, MixtureSameFamily):
        parts = _support_checks(distribution.component_distribution, value.unsqueeze(-1 - events), is_given)
        return [((inside.flatten(-n).all(-1) if n > 0 else inside).any(-1), 0) for inside, n in parts]
    checks, inner = [], None
    if isinstance(distribution, Independent | ExpandedDistribution):
        inner = value
    else:
        with suppress(NotImplementedError):
            support = distribution.support
            # A simplex or a correlation matrix that we computed may miss its tolerance by rounding.
            if not constraints.is_dependent(support) and (is_given or _is_elementwise(support)):
                checks.append((support.check(value), events - support.event_dim))
    # The support of a transformed distribution is only the last transform's codomain.
    if type(distribution).log_prob is TransformedDistribution.log_prob:
        inner, is_given = value, False
        for transform in reversed(distribution.transforms):
            inner = transform.inv(inner)
    if inner is not None:
        base = distribution.base_dist
        extra = events + inner.dim() - value.dim() - len(base.event_shape)
        checks += [(inside, n + extra) for inside, n in _support_checks(base, inner, is_given)]
    return checks


def _possible_value(distribution: Any, like: Tensor) -> Tensor:
    if isinstance(distribution, Independent | ExpandedDistribution):
        return _possible_value(distribution.base_dist, like)
    if isinstance(distribution, MixtureSameFamily):
        each = _possible_value(distribution.component_distribution, like)
        return each.select(-1 - len(distribution.event_shape), 0)
    if type(distribution).log_prob is TransformedDistribution.log_prob:
        value = _possible_value(distribution.base_dist, like)
        for transform in distribution.transforms:
            value = transform(value)
        return value
    zeros = like.new_zeros(distribution.batch_shape + distribution.event_shape)
    with suppress(NotImplementedError):
        support = distribution.support
        if support.is_discrete:
            return zeros + getattr(support, "lower_bound", 0)
        return transform_to(support)(zeros)
    return zeros


def _zeros(distribution: Any, value: Tensor) -> Tensor:
    rows = value.shape[: value.dim() - len(distribution.event_shape)]
    return torch.zeros(torch.broadcast_shapes(rows, distribution.batch_shape), device=value.device)


def _padded(mask: Tensor, dims: int) -> Tensor:
    return mask.reshape(mask.shape + (1,) * dims)


def _is_elementwise(support: Any) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support.event_dim == 0

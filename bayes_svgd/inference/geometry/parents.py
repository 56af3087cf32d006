"""Finding the hierarchy in draws: which coordinates set the scale or the location of which others."""

from typing import NamedTuple

import torch
from torch import Tensor

SCALE_PARENTS = 3
MEAN_PARENTS = 3
MOST_HUBS = 8
SIGNIFICANT = 12.0
"""A squared correlation counts once it is this many times what chance gives."""


class Family(NamedTuple):
    """The `[L]` children, and for each its parents, `[L, SCALE_PARENTS + MEAN_PARENTS]`.

    No parent is a child. Parent d + k stands for the square of coordinate k.

    Attributes:
        is_used: False in the places of `parents` that a child leaves empty.
        slopes: of the log of a child's squared precision on its scale parents, `[L, SCALE_PARENTS]`.
    """

    children: Tensor
    parents: Tensor
    is_used: Tensor
    slopes: Tensor


def find_family(x: Tensor, gradients: Tensor, predictors: Tensor, bends: bool) -> Family | None:
    """From `[N, d]` centred draws and gradients in balanced scales, and `[N, 2 d]` standardised predictors.

    The rows come chain by chain, so that their two halves are independent. With `bends`, squares of
    coordinates are parents too, and there is no family unless they explain a good part.
    """
    linear, squares = predictors.chunk(2, 1)
    # For a normal coordinate of precision P, gradient / x is P.
    sharpness = _softened_log_square(gradients) - _softened_log_square(x - x.median(0).values)
    sharpness, residuals = sharpness - sharpness.mean(0), gradients - gradients.mean(0) - x
    scale_links, chance = _links(sharpness, linear)
    bend_links, bend_chance = _links(residuals, squares) if bends else (0 * scale_links, 0.0)
    if bends and bend_links.amax(1).sum() < 0.2 * residuals.square().mean(0).sum():
        return None
    # Both as what they add to the Fisher divergence.
    links = scale_links / 4 + bend_links

    is_parent = _parents(links)
    strength = (links * is_parent).amax(1) * ~is_parent
    is_hub = _hubs(residuals / _rms(residuals).clamp_min(1), linear, strength, chance)
    children = ((strength > 0) & ~is_hub).nonzero()[:, 0]
    if not len(children):
        return None
    is_bender = is_parent & (bend_links[children] > 0).any(0)
    d = x.shape[1]
    scale_chances = torch.cat([x.new_full((d,), chance), x.new_full((d,), 2 * chance)])
    mean_chances = torch.cat([x.new_zeros(d), x.new_full((d,), bend_chance)])
    scales, has_scale, slopes = _regress(
        sharpness[:, children], predictors, torch.cat([is_parent, is_bender]), SCALE_PARENTS, scale_chances
    )
    means, has_mean, _ = _regress(
        residuals[:, children], predictors, torch.cat([is_hub, is_bender]), MEAN_PARENTS, mean_chances
    )
    return Family(children, torch.cat([scales, means], 1), torch.cat([has_scale, has_mean], 1), slopes)


def _links(targets: Tensor, predictors: Tensor) -> tuple[Tensor, float]:
    """The variance of target j that predictor k clearly explains, `[d, d]`; and chance's share."""
    size = _rms(targets)
    first, second = (
        t.T @ p / len(t) for t, p in zip((targets / size).chunk(2), predictors.chunk(2), strict=True)
    )
    first.fill_diagonal_(0), second.fill_diagonal_(0)
    # In few dimensions the true links, whose two halves differ most, would pass for chance.
    chance = min(max(float((first - second).square().mean()) / 4, 1 / len(targets)), 0.03)
    shares = ((first + second) / 2).square()
    return shares * ((shares > SIGNIFICANT * chance) & (first * second > 0)) * size[:, None].square(), chance


def _parents(links: Tensor) -> Tensor:
    """Given `links[j, k]`, how much k says of j: the k that give more than they would get."""
    given = links.sum(0)
    is_parent = torch.zeros_like(given, dtype=torch.bool)
    received = torch.zeros_like(given)
    for k in given.argsort(descending=True)[: int((given > 0).sum())].tolist():
        # Only the part of a link that no earlier parent offers is a gain.
        if (links[:, k] - received / 2).clamp_min(0)[~is_parent].sum() > received[k]:
            is_parent[k] = True
            received = torch.maximum(received, links[:, k])
    return is_parent


def _hubs(residuals: Tensor, predictors: Tensor, strength: Tensor, chance: float) -> Tensor:
    """Coordinates such as a group mean, which locate many children. A hub cannot stay a child."""
    is_hub = torch.zeros_like(strength, dtype=torch.bool)
    strength, rest = strength.clone(), predictors.clone()
    covariance = residuals.T @ rest / len(rest)
    noise = 4 * chance * residuals.square().mean(0)[:, None]
    for _ in range(MOST_HUBS):
        explained = (covariance.square() / rest.square().mean(0).clamp_min(0.05) - noise).clamp_min(0)
        gains = (strength @ explained.fill_diagonal_(0) - strength / 2).masked_fill(is_hub, 0)
        k = int(gains.argmax())
        if gains[k] <= 0.01 * strength.max():
            break
        is_hub[k], strength[k] = True, 0
        shares = rest[:, k] @ rest / rest[:, k].square().sum()
        covariance -= covariance[:, k, None] * shares
        rest -= rest[:, k, None] * shares
    return is_hub


def _regress(
    targets: Tensor, predictors: Tensor, is_allowed: Tensor, most: int, chances: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Forward selection for each of `[N, L]` targets: the columns, which are in use, and their slopes."""
    allowed = is_allowed.nonzero()[:, 0]
    count = targets.shape[1]
    chosen = allowed.new_zeros(count, most)
    is_used, slopes = torch.zeros_like(chosen, dtype=torch.bool), targets.new_zeros(count, most)
    candidates = predictors[:, allowed]
    gram, moments = candidates.T @ candidates / len(targets), targets.T @ candidates / len(targets)
    left, variance = moments, targets.square().mean(0)
    for place in range(min(most, len(allowed))):
        best, chosen[:, place] = (left.square() - SIGNIFICANT * chances[allowed] * variance[:, None]).max(1)
        is_used[:, place] = best > 1e-8
        used = is_used.to(gram.dtype)
        system = gram[chosen[:, :, None], chosen[:, None]] * used[:, :, None] * used[:, None]
        slopes = torch.linalg.solve(
            system + torch.diag_embed(1 + 1e-6 - used), moments.gather(1, chosen) * used
        )
        left = moments - (slopes[:, :, None] * gram[chosen]).sum(1)
    return (allowed[chosen] if len(allowed) else chosen), is_used, slopes


def _softened_log_square(values: Tensor) -> Tensor:
    squares = values.square()
    return (squares + 0.1 * squares.median(0).values + 1e-30).log()


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(0).sqrt().clamp_min(1e-30)

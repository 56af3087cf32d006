"""A few rows that stand for many draws: SVGD's particles if they agree, or else a choice of the draws."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from bayes_svgd._core.particles import Particles, flatten, in_double
from bayes_svgd.inference.chains.stage import ChainStage

MEAN_TOLERANCE, SD_TOLERANCE, TAIL_TOLERANCE = 0.1, 0.08, 0.3
_MOST_CANDIDATES, _MOST_MATCHED = 2000, 500


def stand_ins(
    stage: ChainStage, particles: Tensor | None, count: int, shown: Callable[[Tensor], Particles]
) -> Tensor | None:
    """`count` of the stage's draws, or None if the `[n, d]` particles agree with them.

    Both are judged as `shown` presents them, and in the chains' own coordinates, where narrow directions and
    curved ridges count too.
    """
    by_chain, chains = stage.draws(), stage.chains
    assert by_chain is not None and chains is not None

    def columns(rows: Tensor) -> Tensor:
        return torch.cat([in_double(flatten(shown(rows))), chains.atlas.locate(in_double(rows))[1]], 1)

    draws = by_chain.flatten(0, 1)
    theirs = columns(draws)
    if particles is not None and agree(columns(particles), theirs):
        return None
    return draws[choose(theirs, count).to(draws.device)]


def agree(rows: Tensor, draws: Tensor) -> bool:
    """Whether `[n, d]` rows have the means, sds and 5% and 95% points of `[N, d]` draws."""
    sd = draws.std(0)
    errors = [
        (rows.mean(0) - draws.mean(0)) / MEAN_TOLERANCE,
        (rows.std(0, correction=0) - sd) / SD_TOLERANCE,
    ]
    if not (torch.stack(errors).abs() <= sd).all():
        return False
    ours, theirs = (
        values.sort(0).values[[len(values) // 20, -1 - len(values) // 20]] for values in (rows, draws)
    )
    return bool(((ours - theirs).abs() <= TAIL_TOLERANCE * sd).all())


def choose(draws: Tensor, count: int) -> Tensor:
    """The indices of `count` of `[N, d]` draws whose moments and marginals are close to those of all.

    Each place in turn takes the draw that most lowers the maximum mean discrepancy to the whole.
    """
    size = min(len(draws), count if count > _MOST_MATCHED else _MOST_CANDIDATES)
    candidates = torch.arange(max(size, count), device=draws.device) * len(draws) // max(size, count)
    if size <= count:
        return candidates
    gram = _gram(draws, candidates, count)
    places = torch.arange(count, device=draws.device) * size // count
    cost = gram[places].sum(0) + gram.diagonal() / 2
    cost[places] += (barred := float(gram.abs().max()) * count)
    chosen = places.tolist()
    for place in list(range(count)) * 3:
        cost -= gram[chosen[place]]
        cost[chosen[place]] -= barred
        chosen[place] = int(cost.argmin())
        cost += gram[chosen[place]]
        cost[chosen[place]] += barred
    return candidates[chosen]


def _gram(draws: Tensor, candidates: Tensor, count: int) -> Tensor:
    """Inner products of features that have mean 0 over the draws."""
    standard = _standardised(draws)
    x, d = standard[candidates], draws.shape[1]
    angles = (torch.arange(len(x), device=x.device) + 0.5) * (math.pi / len(x))
    ranks = torch.empty_like(x).scatter_(0, x.T.contiguous().argsort().T, angles[:, None].expand_as(x).to(x))
    waves = [(k * ranks).cos() / math.sqrt(k) for k in range(1, min(max(count // d, 2), 16) + 1)]
    features = torch.cat([2 * x, 2 * _standardised(standard.square())[candidates], *waves], 1)
    gram = features @ features.T
    if d < count:
        # Products of pairs of columns, for their correlations.
        squares = (x @ x.T).square() / d
        gram += squares - squares.mean(0) - squares.mean(1, keepdim=True) + squares.mean()
    return gram


def _standardised(values: Tensor) -> Tensor:
    return ((values - values.mean(0)) / values.std(0)).nan_to_num(0, 0, 0).float()

"""Rank-normalised R-hat and effective sample sizes, as ArviZ and Stan define them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_svgd._core.particles import in_double

LEAST_LENGTH = 8
_BLOCK_ELEMENTS = 1 << 18


class Mixing(NamedTuple):
    """A float64 `[d]` CPU tensor each; NaN for a constant coordinate, or if the chains are too short."""

    ess_bulk: Tensor
    ess_tail: Tensor
    r_hat: Tensor


def mixing(draws: Tensor) -> Mixing:
    """Of `[chains, length, d]` draws. Each chain is split in two, so that a drift counts as disagreement."""
    chains, length, d = draws.shape
    if length < LEAST_LENGTH:
        return Mixing(*torch.full((3, d), math.nan, dtype=torch.float64))
    series = in_double(draws).cpu().permute(2, 0, 1)
    blocks = series.split(max(1, _BLOCK_ELEMENTS // (chains * length)))
    return Mixing(*torch.cat([_measure(block) for block in blocks], 1))


def _measure(series: Tensor) -> Tensor:
    points = np.quantile(np.sort(series.flatten(1).numpy()), [0.05, 0.95], axis=1)
    low, high = torch.from_numpy(points)[..., None, None]
    halves = _split(series)
    scores, median = _normal_scores(halves)
    folded, _ = _normal_scores((halves - median).abs())
    tail = torch.fmin(_ess((halves <= low).double()), _ess((halves <= high).double()))
    return torch.stack([_ess(scores), tail, torch.fmax(_r_hat(scores), _r_hat(folded))])


def _split(series: Tensor) -> Tensor:
    half = series.shape[2] // 2
    return torch.cat([series[..., :half], series[..., -half:]], 1)


def _normal_scores(series: Tensor) -> tuple[Tensor, Tensor]:
    """The normal quantile of each value's rank among all chains (ties share one), and the median."""
    flat = series.flatten(1)
    count = flat.shape[1]
    order = torch.from_numpy(flat.numpy().argsort())  # several times faster than torch's on a CPU
    ordered = flat.gather(1, order)
    is_new = torch.ones_like(order, dtype=torch.bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    places = torch.arange(count)
    first = (places * is_new).cummax(1).values
    last = count - 1 - (places * is_new.roll(-1, 1).flip(1)).cummax(1).values.flip(1)
    ranks = torch.arange(2 * count - 1, dtype=flat.dtype) / 2 + 1
    scores = torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4))[first + last]
    median = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
    return torch.empty_like(scores).scatter_(1, order, scores).view(series.shape), median[:, None, None]


def _r_hat(series: Tensor) -> Tensor:
    length = series.shape[2]
    return ((length - 1) / length + series.mean(2).var(1) / series.var(2).mean(1)).sqrt()


def _ess(series: Tensor) -> Tensor:
    """Sums pairs of autocorrelations, made monotone, up to the first that is not positive."""
    _, chains, length = series.shape
    means = series.mean(2, keepdim=True)
    spectrum = torch.fft.rfft(series - means, 2 * length)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariance = torch.fft.irfft(power)[:, :length] / length
    total = covariance[:, :1] + means.var(1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    correlation[:, 0] = 1
    count = (length - 1) // 2
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    end = (pairs[:, :-1] > 0).cumprod(1).sum(1, keepdim=True)
    summed = (pairs.cummin(1).values * (torch.arange(count) < end)).sum(1)
    # The last even term counts once, which steadies the estimate for antithetic chains.
    last = even.gather(1, end)
    last = last.where(pairs.gather(1, end) >= 0, last.clamp_min(0))[:, 0]
    time = (2 * summed - 1 + last).clamp_min(1 / math.log10(chains * length))
    return (chains * length / time).where(total[:, 0] > 0, math.nan)

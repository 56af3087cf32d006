"""Giving each separate mode a chart, so that the chains can jump between them and find their weights."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from bayes_svgd.inference.chains.hamiltonian import Chains
from bayes_svgd.inference.chains.scouts import are_parted, descend, log_mass_near, promising_starts, scattered
from bayes_svgd.inference.chains.tuning import Pace
from bayes_svgd.inference.chains.warm_up import MIXED, Window
from bayes_svgd.inference.geometry.chart import Chart
from bayes_svgd.inference.geometry.metric import Metric, fit_metric

MOST_MODES = 8
MOST_FALSE_ALARMS, MOST_WEIGHINGS = 2, 12
NEGLIGIBLE_LOG_SHARE = -12.0
MOST_EXCESS = 10.0
"""Of a scout's potential over the chains'. One at rest may lie higher if its mode is wide enough."""


@dataclass
class Mode:
    """Chains that have warmed up in one place."""

    chains: Chains
    pace: Pace
    window: Window

    @property
    def chart(self) -> Chart:
        return self.chains.atlas.charts[0]

    @property
    def metric(self) -> Metric:
        """An affine map that whitens the mode."""
        if not self.chart.layers:
            return self.chart.metric
        return fit_metric(self.window.x.flatten(0, 1), self.window.gradients.flatten(0, 1))

    @property
    def ceiling(self) -> float:
        """The potential above which another mode matters only if it is wider."""
        return float(self.window.values.mean(1).max()) + MOST_EXCESS

    def log_mass_bounds(self) -> tuple[float, float]:
        """Lower and upper, from density / the chart's normal: under that normal, and under the chains."""
        now = self.chains.now
        z = torch.empty_like(now.z).repeat(4, 1).normal_(generator=self.chains.generator)
        x, log_volume, _ = self.chart.forward(z)
        ratios = z.square().sum(1) / 2 + log_volume - self.chains.density.in_double(x)[0]
        lower = ratios.nan_to_num(-math.inf).logsumexp(0) - math.log(len(z))
        return float(lower), float((now.z.square().sum(1) / 2 - now.energies).mean())

    def holds(self, other: "Mode") -> bool:
        """Whether the centre of the other's draws lies in this one's bulk."""
        centre = self.chart.inverse(other.window.x.flatten(0, 1)).median(0).values
        return float(centre.square().sum()) < 9 + len(centre) / 10


def find_modes(
    home: Mode, starts: Tensor, warm_up: Callable[[Tensor], Iterator[Mode]], tick: Callable[[], object]
) -> tuple[list[Mode], bool]:
    """The modes that lie downhill of `starts` or hold some of `home`'s chains, and whether that is all.

    A curved ridge can look like a barrier. So chains warm up in each candidate, and it counts if they
    stay apart. `warm_up` yields them after each of its windows.
    """
    if not len(starts) and home.window.explored > MIXED:
        return [home], True
    metric, density = home.metric, home.chains.density
    points, values, is_at_rest, levels = _scout(home, metric, starts, tick)
    count, parted = len(home.chains.now.x), partial(are_parted, density, points, values)
    rows, ceiling, d = values.argsort(), home.ceiling, points.shape[1]
    own, rows = rows[rows < count], rows[(levels[rows] < ceiling) | is_at_rest[rows] | (rows < count)]
    weigh = cache(lambda row: log_mass_near(density, points[row], values[row], metric, home.chains.generator))
    modes = []
    if home.window.explored > MIXED or not parted(own, own[:1]).any():
        modes, rows = [home], rows[rows >= count]
        scaled = (points - points[own[0]]) / home.window.x.flatten(0, 1).std(0).clamp_min(1e-100)
        rows = rows[parted(rows, own[torch.cdist(scaled[rows], scaled[own]).argmin(1)])]
    false_alarms = weighings = 0
    while (
        len(rows)
        and len(modes) < MOST_MODES
        and false_alarms < MOST_FALSE_ALARMS
        and weighings < MOST_WEIGHINGS
    ):
        is_elsewhere = parted(rows, rows[:1])
        members, rows = rows[~is_elsewhere], rows[is_elsewhere]
        if modes and levels[members[0]] >= ceiling:
            # A warm-up costs thousands of gradients, and a rough mass a few dozen.
            weighings += 1
            if not weigh(int(members[0])) > weigh(int(values.argmin())) + NEGLIGIBLE_LOG_SHARE - d / 5:
                continue
        for found in warm_up(scattered(points[members], count, metric, 0.1, home.chains.generator)):
            if any(mode.holds(found) and found.holds(mode) for mode in modes):
                false_alarms += 1
                break
            if modes and not is_at_rest[members[0]] and _is_negligible(found, modes[0]):
                weighings += MOST_WEIGHINGS // 4
                break
        else:
            modes.append(found)
            ceiling = min(ceiling, found.ceiling)
            rows = rows[(levels[rows] < ceiling) | is_at_rest[rows]]
    are_all = len(modes) < MOST_MODES or not len(rows)
    if len(modes) > 1:
        lower, upper = zip(*(mode.log_mass_bounds() for mode in modes), strict=True)
        least = min(max(lower), max(upper)) + NEGLIGIBLE_LOG_SHARE
        modes = [mode for mode, bound in zip(modes, upper, strict=True) if not bound < least]
    return modes, are_all


def _is_negligible(found: Mode, known: Mode) -> bool:
    """Judged early: chains that start down a funnel's neck would take very long to creep out of it."""
    margin = NEGLIGIBLE_LOG_SHARE - found.window.x.shape[2] / 3  # an early chart understates the room
    return max(found.log_mass_bounds()) < min(known.log_mass_bounds()) + margin


def _scout(home: Mode, metric: Metric, starts: Tensor, tick: Callable[[], object]) -> tuple[Tensor, ...]:
    """Descend from the chains, then from `starts` and the region that they span.

    Returns the ends, F there, which are at rest, and what to hold against a ceiling.
    """
    chart, window = home.chart, home.window
    draws, d = window.x.flatten(0, 1), window.x.shape[2]
    reach = torch.maximum(torch.cat([starts, draws[:2]]).std(0), draws.std(0)).clamp_min(1e-300)
    if len(starts):
        more = promising_starts(home.chains.density, starts, metric, home.chains.generator)
        starts = torch.cat([starts, more])
    floor = float(window.values.median()) - 0.7 * d - MOST_EXCESS  # a normal's mode lies d / 2 below
    points, values, is_at_rest = descend(
        home.chains.density,
        torch.cat([home.chains.now.x, starts]),
        metric,
        reach,
        floor,
        home.ceiling + d,
        tick,
    )
    # Down the neck of a funnel F falls without end, but there is ever less room, which the chart knows.
    volumes, usual = (chart.forward(chart.inverse(x))[1] for x in (points, draws))
    is_in_neck = volumes < usual.quantile(0.01)
    levels = (values - d).where(is_at_rest, values.masked_fill(is_in_neck, math.inf))
    return points, values, is_at_rest & values.isfinite(), levels

"""A first short run of the chains on a new stand-in."""

from collections.abc import Callable

import torch
from torch import Tensor

from bayes_svgd.inference.chains.hamiltonian import Chains
from bayes_svgd.inference.chains.modes import Mode
from bayes_svgd.inference.chains.tuning import Pace, Tuner
from bayes_svgd.inference.chains.warm_up import LONGEST_WHILE_LEARNING, Window
from bayes_svgd.inference.density import Density
from bayes_svgd.inference.geometry.chart import Atlas
from bayes_svgd.inference.tall.expansion import Normal, pulled_in

WINDOW, MOST_WINDOWS = 16, 4


def explore(
    density: Density,
    normal: Normal,
    points: Tensor,
    generator: torch.Generator,
    report: Callable[[str, Tensor], object],
) -> tuple[Mode, Normal]:
    """Chains from `points`, whitened by `normal` and run until they stop drifting, and their own normal."""
    x = pulled_in(density.in_double, normal.centre, points)
    chains, pace = Chains(density, x, Atlas([normal.chart()]), generator), Pace(x.shape[1] ** -0.25, 4.0)
    for _ in range(MOST_WINDOWS):
        tuner = Tuner(chains, pace, normal.draws(4 * len(x), generator), LONGEST_WHILE_LEARNING)
        window = Window.record(chains, WINDOW, tuner.advance, lambda _: report("warm-up", chains.now.x))
        later = (part[:, WINDOW // 4 :].flatten(0, 1) for part in (window.x, window.gradients))
        before, normal = normal, normal.refitted(*later)
        if not normal.is_far_from(before.centre):
            break
        chains.use(Atlas([normal.chart()]))
    return Mode(chains, pace, window), normal

"""Warm up, draw and judge all fits together. Those that pass leave, and the others get a longer round."""

import math
from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from bayes_svgd._core.particles import flatten, in_double
from bayes_svgd.diagnostics.mixing import mixing
from bayes_svgd.inference.chains.tuning import ACCEPTANCE, JITTER
from bayes_svgd.inference.convergence.causes import FaultyPotentialError, check_off_bounds
from bayes_svgd.inference.convergence.verdict import SLOW, Verdict
from bayes_svgd.inference.density import Density
from bayes_svgd.inference.many.chains import ManyChains, Path
from bayes_svgd.inference.posterior import Posterior

METHOD = "batched"
ROUNDS, LONGEST = 3, 4
"""The second is in lengths of the first round."""
CAUTION = 0.85
"""A factor on the tuned step size, once for every round so far."""
LEAST_FITS = 3
"""Fewer are done sooner by `sample`."""
TUNING, LEAST_LENGTH = 12, 64
"""Iterations."""
TRAVEL, MOST_LEAPFROGS = 1.8, 8
"""A trajectory's mean duration. On a normal, pi / 2 gives independent draws."""
MOST_DIVERGING = 0.001
"""Stricter than for `sample`, whose chains have other ways into a narrow place."""


def passing_fits(chains: ManyChains, density: Density, wanted: int) -> Iterator[tuple[int, Posterior]]:
    """The place of each data set that passes, with its result. Chains in different modes fail."""
    if len(chains.x) < LEAST_FITS:
        return
    chains.settle()
    step = torch.full_like(chains.values[:, :1], 0.7 * chains.x.shape[2] ** -0.25)
    path = _run(chains, step, TUNING, adapts=True)
    chains.refit(path.x[:, :, TUNING // 2 :], path.gradients[:, :, TUNING // 2 :])
    length = first = first_length(wanted, chains.x.shape[1])
    for number in range(ROUNDS):
        _run(chains, step, TUNING, adapts=True)
        path = _run(chains, CAUTION ** (number + 1) * step, length, adapts=False)
        verdicts = _verdicts(path, density)
        for row, (place, verdict) in enumerate(zip(chains.sets.live.tolist(), verdicts, strict=True)):
            with suppress(FaultyPotentialError):  # `sample` will put it into words
                if _passes(verdict, wanted):
                    check_off_bounds(density, path.x[row].flatten(0, 1))
                    yield place, _posterior(path, row, density, int(chains.sets.gradients[place]))
        chains.refit(path.x, path.gradients)
        rows = chains.keep(torch.tensor([_has_hope(each) and not _passes(each, wanted) for each in verdicts]))
        if len(rows) < LEAST_FITS:
            return
        shortfall = max(verdicts[row].shortfall(wanted) for row in rows.tolist())
        step, length = step[rows], min(max(length, math.ceil(1.3 * shortfall * length)), LONGEST * first)


def _passes(verdict: Verdict, wanted: int) -> bool:
    is_smooth = verdict.ess > SLOW * verdict.trajectories and verdict.diverging <= MOST_DIVERGING
    return is_smooth and verdict.parameters_ess >= wanted and not verdict.faults


def _has_hope(verdict: Verdict) -> bool:
    return verdict.ess > SLOW / 2 * verdict.trajectories


def first_length(wanted: int, chains: int) -> int:
    """A draw is worth about half an independent one, for the tails."""
    return max(LEAST_LENGTH, math.ceil(2.2 * wanted / chains))


def _run(chains: ManyChains, step: Tensor, length: int, adapts: bool) -> Path:
    """Exact iterations. All take as many leapfrogs as suit the median fit, so that a hard one slows none."""
    states = []
    for count in range(1, length + 1):
        usual = min(max(TRAVEL / (1 - JITTER / 2) / float(step.median()), 2), MOST_LEAPFROGS)
        leapfrogs = max(1, round(usual * (0.5 + float(chains.uniform()[0, 0]))))
        step.clamp_max_(1.5 * TRAVEL / usual)
        states.append(chains.move(step * (1 - JITTER * chains.uniform()), leapfrogs))
        if adapts:
            surplus = (states[-1].acceptance - 5 * states[-1].diverged).mean(1, keepdim=True) - ACCEPTANCE
            step *= (surplus.clamp_min(-0.6) * 1.5 / count**0.6).exp()
    return Path.of(states)


def _verdicts(path: Path, density: Density) -> list[Verdict]:
    """`Verdict.of` for each fit, without the parameters' names."""
    draws = in_double(flatten(density.constrain(path.x.flatten(0, 2).to(density.start))))
    free = draws[:, ~density.fixed_columns().to(draws.device)].unflatten(0, path.values.shape)
    columns = torch.cat([free, path.values[..., None].nan_to_num()], 3)
    bulk, tail, r_hat = (part.view(len(free), -1) for part in mixing(columns.movedim(0, 2).flatten(2)))
    ess = bulk.fmin(tail).nan_to_num(0)
    figures = (
        ess[:, :-1].amin(1),
        ess.amin(1),
        r_hat.nan_to_num(math.inf).amax(1),
        path.acceptance.mean(2).amin(1),
        path.diverged.double().mean((1, 2)),
    )
    return [
        Verdict(of_parameters, least, "", worst, "", acceptance, diverging, path.values[0].numel())
        for of_parameters, least, worst, acceptance, diverging in zip(
            *map(Tensor.tolist, figures), strict=True
        )
    ]


def _posterior(path: Path, row: int, density: Density, gradients: int) -> Posterior:
    draws, count = path.x[row].flatten(0, 1).to(density.start), len(density.start)
    return Posterior(
        density.constrain(draws[torch.arange(count, device=draws.device) * len(draws) // count]),
        True,
        method=METHOD,
        draws=density.constrain(draws),
        chains=path.x.shape[1],
        divergences=int(path.diverged[row].sum()),
        particles_from="draws",
        gradient_evaluations=gradients,
    )

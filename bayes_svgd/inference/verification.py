"""An independent test of converged particles: do exact Markov chains started on them stay as they are?

A fixed point of SVGD can be wrong: it misses the neck of a funnel, and gradients say nothing of the weights
of separate modes. Metropolis chains leave the target invariant and no other distribution, so they drift away
from wrong particles. They only look near the particles and in the modes they are shown: others stay unseen.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_svgd._core.particles import column_names, flatten
from bayes_svgd.inference.density import Density

LEAST_CHAINS = 100
WARM_UP, KEPT = 20, 40
MOST_LEAPFROGS = 10
GOOD_ERROR = 0.05
PASSABLE_ERROR = 0.15
"""Of a `Verdict`. Above the first it is worth trying again; above the second the particles are wrong."""


@dataclass(frozen=True)
class Verdict:
    """How the particles differ from the chains.

    Attributes:
        estimate: the largest error of a mean (in sds) or of an sd (relative).
        error: the largest such error less two of its standard errors, which the chains' noise cannot explain.
        finding: that error in words.
        restart: `[n, d]` of the chains' draws, spaced evenly in the quantiles of the coordinate at fault.
    """

    estimate: float
    error: float
    finding: str
    restart: Tensor


def verify(
    target: Density, x: Tensor, generator: torch.Generator, lost_modes: Tensor | None = None
) -> Verdict:
    """Compare `[n, d]` unconstrained particles with chains, as they are and through the constraints.

    The chains also try to jump to `lost_modes`, `[k, d]` points in modes that the particles may have left.
    """
    chains = _Chains(target, x, generator, lost_modes)
    chains.warm_up()
    draws = chains.draw(KEPT)
    verdict = _compare(target, x, draws)
    if verdict.error < GOOD_ERROR and verdict.estimate > 2 * GOOD_ERROR:
        # Only the chains' own noise excuses the particles: look for longer.
        verdict = _compare(target, x, torch.cat([draws[KEPT // 2 :], chains.draw(2 * KEPT)]))
    return verdict


def _compare(target: Density, x: Tensor, draws: Tensor) -> Verdict:
    pool = draws.flatten(0, 1)
    names = column_names(target.constrain(x))
    names += [f"unconstrained coordinate {index}" for index in range(x.shape[1])]
    ours, theirs = (torch.cat([flatten(target.constrain(u)), u], 1).double() for u in (x, pool))

    mean, sd = theirs.mean(0), theirs.std(0)
    standard = ((theirs - mean) / sd).unflatten(0, draws.shape[:2])
    shift, ratio = (ours.mean(0) - mean) / sd, ours.std(0, correction=0) / sd
    # The chains are independent, so the scatter of their averages gives honest standard errors.
    doubt = 2 / math.sqrt(draws.shape[1])
    mean_errors = shift.abs() - doubt * standard.mean(0).std(0)
    sd_errors = (ratio - 1).abs() - doubt * ratio.clamp_max(1) * standard.square().mean(0).std(0) / 2
    # A constraint can fix an entry, such as the corner of a correlation's Cholesky factor.
    errors = torch.maximum(mean_errors, sd_errors).nan_to_num(nan=math.inf).where(sd != 0, -math.inf)

    # An unconstrained parameter appears twice with the same error, and argmax takes the first: its name.
    worst = int(errors.argmax())
    if mean_errors[worst] > sd_errors[worst]:
        finding = f"the mean of {names[worst]} is off by {float(shift[worst]):+.2f} sd"
    else:
        finding = f"the sd of {names[worst]} is {float(ratio[worst]):.2f} times what it should be"
    strata = ((torch.arange(len(x), device=x.device) + 0.5) * len(pool) / len(x)).long()
    estimate = float(torch.maximum(shift.abs(), (ratio - 1).abs())[sd != 0].max())
    return Verdict(estimate, float(errors[worst]), finding, pool[theirs[:, worst].argsort()[strata]])


class _Chains:
    """Hamiltonian Monte Carlo in the particles' whitened coordinates, with jumps between their modes."""

    def __init__(
        self, target: Density, particles: Tensor, generator: torch.Generator, lost_modes: Tensor | None
    ) -> None:
        self.target, self.generator = target, generator
        self.anchors = particles
        if lost_modes is not None and len(lost_modes):
            # However few found a lost mode, it is proposed often.
            self.anchors = torch.cat(
                [particles, lost_modes.repeat(math.ceil(len(particles) / 2 / len(lost_modes)), 1)]
            )
        centred = particles.double() - particles.double().mean(0)
        self.factor = torch.linalg.qr(centred / math.sqrt(len(centred)), mode="r").R
        self.x = particles.repeat(math.ceil(LEAST_CHAINS / len(particles)), 1)
        self.values, self.gradients = target(self.x)
        self.step_size = 0.5

    def warm_up(self) -> None:
        for _ in range(WARM_UP):
            self.step_size *= math.exp(self._advance() - 0.8)

    def draw(self, count: int) -> Tensor:
        """`[count, chains, d]`."""
        draws = []
        for _ in range(count):
            self._advance()
            draws.append(self.x)
        return torch.stack(draws)

    def _advance(self) -> float:
        """One iteration; returns the share of Hamiltonian moves accepted."""
        self._jump()
        self._jump()
        return self._glide(self.step_size, min(math.ceil(1.5 / self.step_size), MOST_LEAPFROGS))

    def _jump(self) -> None:
        """Propose x + a - b for two random anchors, which carries a chain from b's mode to a's."""
        pairs = torch.randint(
            len(self.anchors), (2, len(self.x)), generator=self.generator, device=self.x.device
        )
        x = self.x + (self.anchors[pairs[0]] - self.anchors[pairs[1]])
        self._accept(x, *self.target(x), 0.0)

    def _glide(self, step_size: float, leapfrogs: int) -> float:
        # Some chains take much shorter steps, so that they can enter a narrow neck.
        h = 1.5 * step_size * 0.2 ** self._uniform().square()[:, None]
        momentum = self.factor.new_empty(self.x.shape).normal_(generator=self.generator)
        energy = momentum.square().sum(1) / 2
        x, gradients = self.x, self.gradients
        lost = torch.zeros_like(self.values, dtype=torch.bool)
        for _ in range(leapfrogs):
            momentum = momentum - h / 2 * (gradients.double() @ self.factor.T)
            x = (x + h * (momentum @ self.factor)).to(x.dtype)
            lost |= ~x.isfinite().all(1)
            x = self.x.where(lost[:, None], x)
            values, gradients = self.target(x)
            lost |= values.isinf()
            momentum = momentum - h / 2 * (gradients.double() @ self.factor.T)
        return self._accept(
            x, values.where(~lost, math.inf), gradients, energy - momentum.square().sum(1) / 2
        )

    def _accept(self, x: Tensor, values: Tensor, gradients: Tensor, kinetic_drop: Tensor | float) -> float:
        accepted = self._uniform().log() < self.values - values + kinetic_drop
        self.x = x.where(accepted[:, None], self.x)
        self.values = values.where(accepted, self.values)
        self.gradients = gradients.where(accepted[:, None], self.gradients)
        return float(accepted.double().mean())

    def _uniform(self) -> Tensor:
        return self.factor.new_empty(len(self.x)).uniform_(generator=self.generator)

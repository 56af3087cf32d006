"""Stepping a sampler on a target: backing off from non-finite regions, and keeping a record."""

from collections.abc import Callable

import torch
from torch import Tensor

from bayes_svgd.diagnostics.collapse import spread_from_gradients
from bayes_svgd.inference.density import Density
from bayes_svgd.optim.base import Sampler
from bayes_svgd.optim.checks import magnitude_limit

HALVINGS = 20
PINNED_HALVINGS = 10
"""A particle whose step is still not finite after this many is pinned against the edge of the support."""
PATIENCE_WITH_ONE, PATIENCE_WITH_MOST = 100, 3
"""Steps in a row with one particle pinned, or with most of them, before the run is given up."""


class RunawayError(ArithmeticError):
    """The particles are on their way to infinity."""


class PinnedError(ArithmeticError):
    """Step after step, particles press against a region where the potential is not finite."""


class Run:
    """Particles `x`, always at points where the potential is finite, with its `values` and `gradients`.

    Attributes:
        steps: taken so far, of at most `budget`.
        last_back_off: the last step that had to be shortened, if any.
    """

    def __init__(self, target: Density, budget: int, on_step: Callable[[], object]) -> None:
        self.target, self.budget, self._on_step = target, budget, on_step
        self.steps = 0
        self.last_back_off: int | None = None
        self._steps_pinned = self._steps_mostly_pinned = 0
        self.history: dict[str, list[float]] = {}
        self.x = target.start.clone()
        self.values, self.gradients = target(self.x)
        finite = self.values.isfinite()
        if not finite.any():
            raise ValueError(
                f"The potential or its gradient is not finite at any of the {len(finite)} initial particles. "
                "Look for NaN in the data, declare constraints=, or start nearer the posterior."
            )
        # A bad start is treated as a step from a good one.
        partners = self.x[finite][torch.arange(len(finite), device=finite.device) % int(finite.sum())]
        self._back_off(partners, together=0)

    def restart(self, x: Tensor) -> None:
        self.x = x.clone()
        self.values, self.gradients = self.target(self.x)

    def step(self, sampler: Sampler, *, keep_shape: bool) -> None:
        """One step of a sampler built on `[self.x]`.

        With `keep_shape`, first try to shorten the step of all particles alike, not only of those at fault.
        """
        origin = self.x.clone()
        self.x.grad = self.gradients
        sampler.step()
        self.x.grad = None
        if not self.x.abs().max() < min(magnitude_limit(self.x.dtype) / 100, 1e50):
            self.x.copy_(origin)
            raise RunawayError
        self.values, self.gradients = self.target(self.x)
        self.steps += 1
        pinned = self._back_off(origin, together=3 if keep_shape else 0)
        self._steps_pinned = self._steps_pinned + 1 if pinned else 0
        self._steps_mostly_pinned = self._steps_mostly_pinned + 1 if 2 * pinned > len(self.x) else 0
        if self._steps_pinned >= PATIENCE_WITH_ONE or self._steps_mostly_pinned >= PATIENCE_WITH_MOST:
            raise PinnedError
        self.record("potential", float(self.values.double().mean()))
        self.record("spread", spread_from_gradients(self.x, self.gradients))
        self._on_step()

    def record(self, name: str, value: float) -> None:
        self.history.setdefault(name, []).append(value)

    def _back_off(self, origin: Tensor, together: int) -> int:
        """Halve the move from `origin` until the potential is finite, or undo it. Counts the pinned."""
        pinned = 0
        for halving in range(HALVINGS + 1):
            rows = self.values.isinf()
            if not rows.any():
                break
            if halving == PINNED_HALVINGS:
                pinned = int(rows.sum())
            self.last_back_off = self.steps
            if halving < together:
                rows = torch.ones_like(rows)
            self.x[rows] = origin[rows].lerp(self.x[rows], 0.5 if halving < HALVINGS else 0.0)
            self.values[rows], self.gradients[rows] = self.target(self.x[rows])
        return pinned

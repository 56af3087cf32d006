"""Judging NoisySVGD, whose particles never come to rest, from a few looks along the run."""

import math
from dataclasses import dataclass, field

from torch import Tensor

FIRST_LOOK = 150  # steps; each later look comes after twice as many
_MEMORY_LEFT = 1 / math.e  # correlation with the last look, beyond chance; with the start it is the square
_SCORE_RISE = 0.1  # nats a row


@dataclass
class Settling:
    """What the last look saw. It holds tensors and plain values only, for the checkpoint."""

    step: int = 0
    positions: Tensor | None = None
    potentials: Tensor | None = None
    has_mixed: bool = False
    scores: list[float] = field(default_factory=list)

    def next_look(self, began: int) -> int:
        return began + max(FIRST_LOOK, 2 * (self.step - began))

    def compare(self, step: int, positions: Tensor, potentials: Tensor) -> None:
        """The cloud `[n, d]` has mixed if each coordinate forgot the last look and F is level."""
        if self.positions is not None and self.potentials is not None:
            n, d = positions.shape
            memory = (_standardized(positions) * _standardized(self.positions)).mean(0).max()
            chance = math.sqrt(2 * math.log(d) / n)  # the largest of d correlations of independent draws
            change = potentials - self.potentials
            is_level = change.mean().abs() < 3 * change.std() / math.sqrt(n)
            self.has_mixed = bool(memory < _MEMORY_LEFT + chance and is_level)
        self.step, self.positions, self.potentials = step, positions, potentials

    def is_improving(self, steps: int) -> bool:
        """For a network, which never mixes: whether the fit still rose over the second half of `steps`."""
        return steps < 2 * FIRST_LOOK or self.scores[-1] - self.scores[0] > _SCORE_RISE


def _standardized(matrix: Tensor) -> Tensor:
    return (matrix - matrix.mean(0)) / matrix.std(0, correction=0)

"""Minibatches to get near the posterior cheaply, then all rows to settle on it."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from bayes_svgd.training.loader import BatchLoader


class PhasedBatches:
    """A `BatchLoader` that gives `later_size` rows, or all, from step `minibatch_steps` on."""

    def __init__(
        self,
        inputs: Tensor,
        targets: Tensor,
        batch_size: int | None,
        minibatch_steps: int,
        seed: int,
        row_weights: Tensor | None = None,
        *,
        later_size: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        data = (inputs, targets) if row_weights is None else (inputs, targets, row_weights)
        self._minibatches = BatchLoader(data, batch_size, seed, rank=rank, world_size=world_size)
        self._later = BatchLoader(data, later_size, seed, rank=rank, world_size=world_size)
        self._minibatch_steps = minibatch_steps
        self._served = 0
        self.weight = 1.0  # of this rank's part of the latest batch

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return self

    def __next__(self) -> tuple[Any, ...]:
        loader = self._loader
        self._served += 1
        self.weight = loader.weight
        return next(loader)

    def coming(self, most: int) -> tuple[tuple[Any, ...], Tensor | None, int]:
        left = self._minibatch_steps - self._served
        return self._loader.coming(min(most, left) if left > 0 else most)

    def skip(self, count: int) -> None:
        self._loader.skip(count)
        self._served += count

    @property
    def _loader(self) -> BatchLoader:
        return self._minibatches if self._served < self._minibatch_steps else self._later

    def state_dict(self) -> dict[str, Any]:
        return {"served": self._served, "minibatches": self._minibatches.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._minibatches.load_state_dict(state["minibatches"])
        self._served = state["served"]
        place = {"seed": self._minibatches.seed, "served": max(self._served - self._minibatch_steps, 0)}
        self._later.load_state_dict(self._later.state_dict() | place)

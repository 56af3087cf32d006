"""How a sampler offers `train` many steps in one call."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor


class NativeCall(NamedTuple):
    """A C function `(unused, context, step, sources)` that fills `gradients`."""

    address: int
    context: np.ndarray
    gradients: Sequence[Tensor]


class Feed(NamedTuple):
    """The gradients for the steps of a `MultiStep`, at whatever its `positions` hold at the time.

    Attributes:
        length: how many steps it can serve.
        at: from a step's number to contiguous tensors shaped as the `positions`, which may be overwritten;
            or to None if that step needs `step()`.
        native: the same without any Python, if there is such a function.
    """

    length: int
    at: Callable[[int], Sequence[Tensor] | None]
    native: NativeCall | None = None


class MultiStep:
    """The next steps of a sampler, with the result of as many calls of `step()`, bit for bit.

    Attributes:
        length: the most steps that it can take.
        positions: `[K, ...]` for each of the sampler's tensors. They hold each step's sources in turn.
        taken, gradient_evaluations: so far, also if `run` has raised.
    """

    def __init__(self, length: int, positions: list[Tensor]) -> None:
        self.length, self.positions = length, positions
        self.taken = self.gradient_evaluations = 0

    def rows(self, step: int) -> Tensor | None:
        """During `run`: which particles `positions` holds, padded with row 0. None for all of them."""
        return None

    def run(self, rates: np.ndarray, feed: Feed) -> None:
        """Take a step for each row of `rates`, the lr as `[steps, tensors]`. Call it once.

        It stops before a step that it cannot take, such as one with a NaN gradient. `step()` explains why.
        """
        raise NotImplementedError

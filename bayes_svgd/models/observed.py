"""What a likelihood is told about each row: its target, its weight, and any other known values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_svgd._core.vectorise import is_recording

Given = Mapping[str, Tensor] | None


@dataclass(frozen=True)
class Observed:
    """Tensors that share dimension 0. `weights` is `[rows]`; `given` are keywords for the likelihood."""

    targets: Tensor
    weights: Tensor | None
    given: dict[str, Tensor]

    def __getitem__(self, rows: slice) -> "Observed":
        weights = None if self.weights is None else self.weights[rows]
        return Observed(self.targets[rows], weights, rows_of(self.given, rows))

    def weigh(self, log_probs: Tensor) -> Tensor:
        """`[m, rows]` times the weights. A row of weight 0 adds 0, even if its target is impossible."""
        if self.weights is None:
            return log_probs
        weights = self.weights.to(log_probs.dtype)
        return log_probs.where(weights > 0, 0) * weights


def observe(targets: Tensor, weights: Tensor | None = None, given: Given = None) -> Observed:
    check_targets(targets)
    rows = targets.shape[0]
    return Observed(targets, None if weights is None else _as_weights(weights, rows), as_given(given, rows))


def rows_of(given: Mapping[str, Tensor], rows: slice) -> dict[str, Tensor]:
    return {name: values[rows] for name, values in given.items()}


def check_targets(targets: Tensor) -> None:
    if not isinstance(targets, Tensor):
        raise TypeError(f"targets must be a tensor, got {type(targets).__name__}. Use torch.as_tensor.")
    if targets.dim() == 0 or targets.shape[0] == 0:
        raise ValueError(f"targets need at least one row, got shape {list(targets.shape)}.")


def as_given(given: Given, rows: int) -> dict[str, Tensor]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"given must be a dict such as {{'sd': errors}}, got {type(given).__name__}.")
    for name, values in given.items():
        if not isinstance(values, Tensor):
            raise TypeError(f"given[{name!r}] must be a tensor, got {type(values).__name__}.")
        if values.shape[:1] != (rows,):
            raise ValueError(
                f"given[{name!r}] needs one entry for each of the {rows} rows, got shape "
                f"{list(values.shape)}. Cut it into minibatches together with the inputs."
            )
    return dict(given)


def _as_weights(weights: Tensor, rows: int) -> Tensor:
    if not isinstance(weights, Tensor):
        raise TypeError(f"weights must be a tensor, got {type(weights).__name__}. Use torch.as_tensor.")
    if weights.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"weights must have shape [{rows}], one for each row; got {list(weights.shape)}.")
    if not is_recording():  # a branch on the data would split a compiled graph
        lowest, highest = torch.aminmax(weights)
        if not 0 <= lowest.item() <= highest.item() < math.inf:
            raise ValueError(
                f"weights must be finite and at least 0, but range from {lowest.item()} to {highest.item()}."
            )
    return weights.reshape(rows)

"""Checks of arguments that several models share."""

import torch
from torch import Tensor, nn


def check_shape(part: nn.Module, method: str, values: Tensor, expected: tuple[int, ...]) -> None:
    if values.shape != expected:
        raise ValueError(
            f"{type(part).__name__}.{method} must return shape {list(expected)}, particles first; "
            f"got {list(values.shape)}."
        )


def check_labels(labels: Tensor, num_classes: int) -> None:
    """Refuse labels such as -1/+1 or 1/2, which would give a wrong posterior and no error."""
    if labels.dtype == torch.bool or labels.numel() == 0 or torch.compiler.is_compiling():
        return  # a branch on the data would split a compiled graph
    if num_classes == 2 and torch.equal(labels.bool().to(labels.dtype), labels):
        return
    lowest, highest = torch.aminmax(labels)
    in_range = lowest.item() >= 0 and highest.item() < num_classes
    if in_range and not (labels.is_floating_point() and labels.frac().any()):
        return
    allowed = torch.arange(num_classes, device=labels.device)
    strays = labels[~torch.isin(labels, allowed)].unique()[:5].tolist()
    expected = "0 or 1" if num_classes == 2 else f"class indices from 0 to {num_classes - 1}"
    raise ValueError(f"targets must be {expected}, but include {strays}. Number the classes from 0.")

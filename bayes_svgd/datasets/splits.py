"""Labelled rows held in memory as a torch Dataset, and their seeded split."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset


class LabelledRows(TensorDataset):
    """`inputs` [rows, features] and `targets` [rows]. A slice or an index tensor gives a whole batch."""

    def __init__(self, inputs: Tensor, targets: Tensor) -> None:
        super().__init__(inputs, targets)
        self.inputs, self.targets = inputs, targets


class Split(NamedTuple):
    train: LabelledRows
    test: LabelledRows


def split_rows(num_rows: int, test_fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled row numbers: those for training and those held out."""
    if not 0 < test_fraction < 1:
        raise ValueError(f"test_fraction must lie between 0 and 1, got {test_fraction!r}.")
    if num_rows < 2:
        raise ValueError(f"A split needs at least 2 rows, got {num_rows}.")
    held_out = min(max(round(num_rows * test_fraction), 1), num_rows - 1)
    order = np.random.default_rng(seed % 2**64).permutation(num_rows)
    return order[held_out:], order[:held_out]


def scaled_split(
    features: np.ndarray,
    targets: Tensor,
    *,
    test_fraction: float,
    seed: int,
    dtype: torch.dtype,
    standardize: bool = False,
) -> Split:
    """Split, then scale every column by its training rows: to [0, 1], or to mean 0 and sd 1."""
    train_rows, test_rows = (
        torch.from_numpy(rows) for rows in split_rows(len(features), test_fraction, seed)
    )
    exact = torch.promote_types(dtype, torch.float32)
    train, test = (torch.from_numpy(features).index_select(0, r).to(exact) for r in (train_rows, test_rows))
    if standardize:
        shift, scale = train.mean(0), train.std(0, correction=0)
    else:
        shift = train.amin(0)
        scale = train.amax(0) - shift
    scale[scale == 0] = 1
    return Split(
        LabelledRows(train.sub_(shift).div_(scale).to(dtype), targets[train_rows]),
        LabelledRows(test.sub_(shift).div_(scale).to(dtype), targets[test_rows]),
    )

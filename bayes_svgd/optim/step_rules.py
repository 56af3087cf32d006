"""Step rules: how a direction phi becomes a move, per coordinate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_svgd.kernels.distances import compute_dtype


@dataclass(frozen=True)
class StepRule:
    """move = rate * mean / (eps + sqrt(square)), where both are running averages, of phi and of phi^2.

    A rule without the `mean` buffer uses phi itself; one without `square` does not divide.
    """

    buffers: tuple[str, ...] = ()
    constant_from: int = 1
    """The step from which the coefficients stay the same."""

    def coefficients(self, lr: float, step: int) -> tuple[float, float, float, float]:
        """(rate, decay of mean, decay of square, eps) at a tensor's step 1, 2, ...; lr only scales rate."""
        return lr, 0.0, 0.0, 0.0

    def table(self, first: int, count: int) -> np.ndarray:
        """`coefficients` at lr = 1 for `count` steps from `first` on."""
        varying = min(count, max(1, self.constant_from + 1 - first))
        rows = np.array([self.coefficients(1.0, step) for step in range(first, first + varying)])
        return rows[np.minimum(np.arange(count), varying - 1)]

    def new_state(self, param: Tensor) -> dict[str, Any]:
        dtype = compute_dtype(param.dtype)
        with torch.inference_mode(False):
            zeros = {
                name: torch.zeros(param.shape, dtype=dtype, device=param.device) for name in self.buffers
            }
        return {"step": 0, **zeros}

    def move(self, phi: Tensor, state: dict[str, Any], lr: float, rows: slice) -> Tensor:
        """Fold `phi`, the direction of `rows`, into the averages, and return what to subtract."""
        rate, mean_decay, square_decay, eps = self.coefficients(lr, state["step"] + 1)
        move = phi
        if "mean" in self.buffers:
            move = state["mean"][rows].mul_(mean_decay).add_(phi, alpha=1 - mean_decay)
        if "square" in self.buffers:
            square = state["square"][rows].mul_(square_decay).addcmul_(phi, phi, value=1 - square_decay)
            move = move / square.sqrt().add_(eps)
        return move * rate


class AdagradMomentum(StepRule):
    """Liu & Wang (2016): G = phi^2 at first, then 0.9 G + 0.1 phi^2; move = lr phi / (1e-6 + sqrt(G))."""

    def coefficients(self, lr: float, step: int) -> tuple[float, float, float, float]:
        return lr, 0.0, 0.0 if step == 1 else 0.9, 1e-6


class Adam(StepRule):
    """Kingma & Ba (2015) with torch's defaults; the bias corrections are folded into rate and eps."""

    def coefficients(self, lr: float, step: int) -> tuple[float, float, float, float]:
        root_correction = math.sqrt(1 - 0.999**step)
        return lr * (root_correction / (1 - 0.9**step)), 0.9, 0.999, 1e-8 * root_correction


def subtract(param: Tensor, move: Tensor, state: dict[str, Any], rows: slice) -> None:
    """param[rows] -= move. In half precision, what rounding drops is carried over, or small moves vanish."""
    values = param.detach()[rows]
    if values.dtype == move.dtype:
        values.sub_(move)
        return
    if "remainder" not in state:
        with torch.inference_mode(False):
            state["remainder"] = torch.zeros(param.shape, dtype=move.dtype, device=param.device)
    state["remainder"] = state["remainder"].to(param.device)
    exact = values + (state["remainder"][rows] - move)
    values.copy_(exact)
    state["remainder"][rows] = exact - values


STEP_RULES = {
    "sgd": StepRule(),
    "adagrad_momentum": AdagradMomentum(("square",), 2),
    "adam": Adam(("mean", "square"), 40_000),  # 0.999^step is then below rounding
}

"""The draws of the chains under one fixed kernel, in bounded memory."""

import torch
from torch import Tensor

from bayes_svgd.inference.chains.hamiltonian import Chains, Outcome


class Record:
    """Keeps every `stride`-th state. At `capacity` states, it drops every other and doubles the stride."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.stride, self.iterations = 2 * (capacity // 2), 1, 0
        self._states: list[tuple[Tensor, Tensor, Tensor]] = []
        self._accepted: Tensor | float = 0.0
        self._diverged: Tensor | float = 0.0

    def __len__(self) -> int:
        return len(self._states)

    def add(self, chains: Chains, outcome: Outcome) -> None:
        self.iterations += 1
        self._accepted = self._accepted + outcome.acceptance
        self._diverged = self._diverged + outcome.diverged.double()
        if self.iterations % self.stride == 0:
            self._states.append((chains.now.x, chains.now.gradients, chains.now.values))
        if len(self._states) == self.capacity:
            self._states, self.stride = self._states[1::2], 2 * self.stride

    @property
    def x(self) -> Tensor:
        """`[chains, length, d]`."""
        return torch.stack([state[0] for state in self._states], 1)

    @property
    def values(self) -> Tensor:
        """The potential, `[chains, length]`."""
        return torch.stack([state[2] for state in self._states], 1)

    def spaced(self, most: int) -> tuple[Tensor, ...]:
        """x and the gradients of up to `most` evenly spaced states a chain."""
        chosen = torch.linspace(0, len(self) - 1, min(most, len(self))).round().long().tolist()
        return tuple(
            torch.stack(part, 1) for part in zip(*(self._states[i][:2] for i in chosen), strict=True)
        )

    @property
    def acceptance(self) -> Tensor:
        """Of each chain."""
        return torch.as_tensor(self._accepted) / self.iterations

    @property
    def divergences(self) -> int:
        return int(torch.as_tensor(self._diverged).sum())

"""The draws of the chains under one fixed kernel, in bounded memory."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_svgd.inference.chains.hamiltonian import Chains, Outcome


@dataclass(eq=False)
class Record:
    """Keeps every `stride`-th state. At `capacity` states, it drops every other and doubles the stride."""

    capacity: int
    stride: int = 1
    iterations: int = 0
    states: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()  # replaced and never changed, so copies are cheap
    accepted: Tensor | float = 0.0
    diverged: Tensor | float = 0.0

    def __len__(self) -> int:
        return len(self.states)

    def add(self, chains: Chains, outcome: Outcome) -> None:
        self.iterations += 1
        self.accepted = self.accepted + outcome.acceptance
        self.diverged = self.diverged + outcome.diverged.double()
        if self.iterations % self.stride == 0:
            self.states += ((chains.now.x, chains.now.gradients, chains.now.values),)
        if len(self.states) == 2 * (self.capacity // 2):
            self.states, self.stride = self.states[1::2], 2 * self.stride

    @property
    def x(self) -> Tensor:
        """`[chains, length, d]`."""
        return torch.stack([state[0] for state in self.states], 1)

    @property
    def values(self) -> Tensor:
        """The potential, `[chains, length]`."""
        return torch.stack([state[2] for state in self.states], 1)

    def spaced(self, most: int) -> tuple[Tensor, ...]:
        """x and the gradients of up to `most` evenly spaced states a chain."""
        chosen = torch.linspace(0, len(self) - 1, min(most, len(self))).round().long().tolist()
        return tuple(torch.stack(part, 1) for part in zip(*(self.states[i][:2] for i in chosen), strict=True))

    @property
    def acceptance(self) -> Tensor:
        """Of each chain."""
        return torch.as_tensor(self.accepted) / self.iterations

    @property
    def divergences(self) -> int:
        return int(torch.as_tensor(self.diverged).sum())

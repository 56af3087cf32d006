"""Copies of a model's particles along a run, evenly spaced and within a budget."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bayes_svgd._core.files import check_version
from bayes_svgd._core.vectorise import Untraced

VERSION = 1
_PROGRESS = "progress"


@dataclass(frozen=True)
class Snapshots(Untraced):
    """Never changed in place, so threads that predict and states that were saved can share it.

    Attributes:
        pieces: each maps names to `[snapshots, particles, ...]` tensors; together they are the history.
        offered: how many snapshots were offered so far. Those whose number `spacing` divides are kept.
    """

    pieces: tuple[Mapping[str, Tensor], ...] = ()
    offered: int = 0
    spacing: int = 1

    def __len__(self) -> int:
        return -(-self.offered // self.spacing)

    def offer(self, tensors: Mapping[str, Tensor], most: int, max_bytes: int) -> "Snapshots":
        """When the room runs out, every other snapshot goes, and the spacing doubles."""
        size = sum(tensor.nbytes for tensor in tensors.values())
        if 2 * size > max_bytes:
            raise ValueError(
                f"A snapshot of the particles takes {size:,} bytes, so max_bytes={max_bytes:,} has no room "
                "for two. Raise it, or use fewer particles."
            )
        if self.pieces:
            self.check_fit(tensors)
        kept, room = replace(self, offered=self.offered + 1), min(most, max_bytes // size)
        while len(kept) > room:
            thinned = {name: rows[::2].clone() for name, rows in kept.joined().pieces[0].items()}
            kept = Snapshots((thinned,), kept.offered, 2 * kept.spacing)
        if self.offered % kept.spacing:
            return kept
        copies = {name: tensor.detach()[None].clone() for name, tensor in tensors.items()}
        return replace(kept, pieces=(*kept.pieces, copies))

    def joined(self) -> "Snapshots":
        """The same in one piece. Joining at every snapshot would take quadratic time."""
        if len(self.pieces) < 2:
            return self
        whole = {
            name: torch.cat([piece[name].to(latest) for piece in self.pieces])
            for name, latest in self.pieces[-1].items()
        }
        return replace(self, pieces=(whole,))

    def check_fit(self, tensors: Mapping[str, Tensor]) -> None:
        own = {name: list(rows.shape[1:]) for name, rows in self.pieces[0].items()}
        theirs = {name: list(tensor.shape) for name, tensor in tensors.items()}
        for name in own | theirs:
            if own.get(name) != theirs.get(name):
                raise ValueError(
                    f"The snapshots are of another model: {name!r} has shape {own.get(name)} in them and "
                    f"{theirs.get(name)} here. Build the model as it was, or call clear_collected()."
                )

    def state_dict(self) -> dict[str, Tensor]:
        """Tensors only, as the rest of a module's state is."""
        progress = torch.tensor([VERSION, self.offered, self.spacing], device="cpu")
        return {_PROGRESS: progress} | {f"of.{name}": rows for name, rows in self.joined().pieces[0].items()}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> "Snapshots":
        progress = state[_PROGRESS].tolist() if _PROGRESS in state else [None]
        check_version(progress[0], VERSION, "The state of the snapshots")
        whole = {key.removeprefix("of."): rows.clone() for key, rows in state.items() if key != _PROGRESS}
        found = cls((whole,), *progress[1:])
        if {len(rows) for rows in whole.values()} != {len(found)}:
            raise ValueError("The state of the snapshots is damaged: their number differs between tensors.")
        return found

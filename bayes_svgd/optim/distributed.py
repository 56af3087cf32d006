"""What samplers on several processes say to each other."""

import warnings
import zlib
from collections.abc import Sequence

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from bayes_svgd.stein.sources import RowNumbers, Sources, common_dtype, flatten, row_index, row_width

_CHECKSUM_BITS = 24


def seed_of_first_rank(seed: int, device: torch.device, group: "dist.ProcessGroup | None") -> int:
    """The first rank's seed, so that all ranks pick the same sources; `seed` itself in a lone process."""
    if not (dist.is_available() and dist.is_initialized()):
        return seed
    # A group may have no backend for the parameters' device. Given none, torch picks one that it has.
    served = [entry.partition(":")[0] for entry in dist.get_backend_config(group).split(",")]
    shared, first = [seed], dist.get_global_rank(group, 0) if group is not None else 0
    dist.broadcast_object_list(shared, first, group, device if device.type in served else None)
    return shared[0]


def _all_gather(values: Sequence[int], device: torch.device, group: "dist.ProcessGroup") -> list[list[int]]:
    mine = torch.tensor(values, device=device)
    everyone = [torch.empty_like(mine) for _ in range(dist.get_world_size(group))]
    dist.all_gather(everyone, mine, group=group)
    return [theirs.tolist() for theirs in everyone]


def _checksum(value: object) -> int:
    return zlib.crc32(repr(value).encode())


class Shard:
    """This rank's rows, `start` to `stop`, of `total` particles that are laid end to end in rank order."""

    def __init__(self, tensors: Sequence[Tensor], group: "dist.ProcessGroup") -> None:
        if not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                "process_group must be a torch.distributed group that holds this rank, such as "
                f"torch.distributed.group.WORLD after init_process_group(); got {group!r}."
            )
        self.group, self.device = group, tensors[0].device
        first_row = _checksum([tensor.detach()[:1].flatten()[:64].tolist() for tensor in tensors])
        ranks = _all_gather([len(tensors[0]), first_row], self.device, group)
        self.sizes = [size for size, _ in ranks]
        self.rank = dist.get_rank(group)
        self.start, self.total = sum(self.sizes[: self.rank]), sum(self.sizes)
        self.stop = self.start + self.sizes[self.rank]
        first_rows = [checksum for size, checksum in ranks if size]
        if len(set(first_rows)) < len(first_rows):
            warnings.warn(
                "Several ranks start from identical particles, which can never separate. Give each rank "
                "its own rows: slice one shared draw, or seed the initialisation by rank.",
                stacklevel=4,
            )

    def __getstate__(self) -> None:
        raise TypeError("A sharded sampler cannot be copied or pickled. Save its state_dict() on each rank.")

    def require_same(self, what: str, value: object) -> None:
        """Raise on every rank unless all hold the same `value`."""
        checksums = _all_gather([_checksum(value)], self.device, self.group)
        if any(checksum != checksums[0] for checksum in checksums):
            raise ValueError(f"All ranks must use the same {what}; rank {self.rank} has {value}.")

    def share(self, rows: RowNumbers) -> slice:
        """Where this rank's rows lie within ascending `rows`."""
        return slice(*np.searchsorted(rows, (self.start, self.stop)).tolist())

    def exchange(
        self, tensors: Sequence[Tensor], rows: RowNumbers, weights: np.ndarray, step: int
    ) -> tuple[list[int], Sources]:
        """Give every rank all sources; also return which `tensors` have gradients.

        One all-reduce of 2 K d numbers, in which each rank fills in its share and leaves zeros elsewhere.
        Faults travel in the same message, so all ranks raise together and none is left waiting.
        """
        share = self.share(rows)
        index = row_index(rows[share] - self.start, self.device)
        has_sources = share.stop > share.start
        flags = [has_sources, *(has_sources and tensor.grad is not None for tensor in tensors)]
        # Summed bit by bit, a checksum shows any disagreement exactly, even in float32.
        checksum = zlib.crc32(rows.tobytes(), step)
        flags += [bool(checksum >> bit & 1) for bit in range(_CHECKSUM_BITS)]
        sizes = [2 * len(rows) * row_width(tensor) for tensor in tensors]
        message = torch.zeros(len(flags) + sum(sizes), dtype=common_dtype(tensors), device=self.device)
        header, *parts = message.split([len(flags), *sizes])
        header.copy_(torch.tensor(flags))
        blocks = [part.view(2, len(rows), row_width(t)) for part, t in zip(parts, tensors, strict=True)]
        for block, tensor in zip(blocks, tensors, strict=True):
            if tensor.grad is not None:
                block[0, share] = flatten([tensor], index)
                block[1, share] = flatten([tensor.grad.to_dense()], index)
        try:
            dist.all_reduce(message, group=self.group)
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank at step {step}; the step was not taken. "
                "See the other ranks' output for the cause, and restart all from the last checkpoint."
            ) from error

        senders, *counts = header.tolist()
        if any(count not in (0, len(self.sizes)) for count in counts[len(tensors) :]):
            raise RuntimeError(
                f"The ranks are at different steps (rank {self.rank} at {step}) or in different runs. Every "
                "rank must call step() each time, and resume from the same checkpoint."
            )
        if any(count not in (0, senders) for count in counts[: len(tensors)]):
            raise RuntimeError(
                "A parameter has a gradient on some ranks that hold sources and none on others. "
                "Call backward() on every rank whose opt.batch is not empty."
            )
        active = [i for i in range(len(tensors)) if counts[i]]
        positions, gradients = [blocks[i][0] for i in active], [blocks[i][1] for i in active]
        return active, Sources(positions, gradients, np.arange(len(rows), dtype=np.int64), weights)

    def gather(self, tensor: Tensor) -> Tensor:
        """All ranks' rows of `tensor`, on every rank."""
        padded = tensor.new_zeros(max(self.sizes), *tensor.shape[1:])
        padded[: len(tensor)] = tensor
        everyone = [torch.empty_like(padded) for _ in self.sizes]
        dist.all_gather(everyone, padded, group=self.group)
        return torch.cat([theirs[:size] for theirs, size in zip(everyone, self.sizes, strict=True)])

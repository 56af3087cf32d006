"""From torch tensors to compiled code and back."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bayes_svgd.kernels import Kernel
from bayes_svgd.kernels.bandwidth import bandwidth_rule
from bayes_svgd.native.layout import Entry, new_table
from bayes_svgd.stein.fused import KERNEL_CODES, WIDE_COLUMNS, Update, is_plain
from bayes_svgd.stein.fused.plans import Plan, Settings, new_plan
from bayes_svgd.stein.sources import Sources


class Engine:
    """Runs fused steps, keeping its scratch memory from one to the next.

    `num_particles` is the n of the `"median_log"` rule. `max_sources` is the most that a step can have, if
    their number varies: how a step is cut up, and so its rounding, must not depend on earlier steps.
    """

    def __init__(self, num_particles: int, max_sources: int) -> None:
        self._num_particles, self._max_sources = num_particles, max_sources
        self._plan: Plan | None = None
        self._planned_for: tuple[torch.dtype, int, int, int] | None = None
        self.repeatable: tuple[Plan, Settings] | None = None
        """The last step, if its table points straight at the user's tensors."""

    def plan(self, dtype: torch.dtype, num_rows: int, sources: int, width: int) -> Plan:
        problem = (dtype, num_rows, max(self._max_sources, sources), width)
        if self._plan is None or problem != self._planned_for:
            self._plan, self._planned_for = new_plan(*problem), problem
        return self._plan

    def step(
        self,
        tensors: Sequence[Tensor],
        sources: Sources,
        updates: Sequence[Update],
        first_row: int,
        kernel: Kernel,
        limit: float | None,
        h: float | None = None,
    ) -> float:
        """Move rows `first_row` onwards in place, and return the bandwidth: `h`, or else the kernel's.

        If a source is NaN or beyond `limit`, it only returns 0.
        """
        self.repeatable = None
        dtype, num_rows = tensors[0].dtype, tensors[0].shape[0]
        if num_rows == 0:
            matrices = sources.matrices()
            if limit is not None and not all(part.abs().amax() <= limit for part in matrices):
                return 0.0
            return h or kernel.bandwidth_for(matrices[0], self._num_particles)
        copies: list[tuple[Tensor, Tensor, bool]] = []

        def address(tensor: Tensor | None, size: int, written: bool) -> int:
            if tensor is None:
                return 0
            # Compiled code trusts these addresses, so a mismatch here must never get through.
            if tensor.numel() < size or not is_plain(tensor) or (size and not tensor.data_ptr()):
                raise ValueError(
                    f"The fused path cannot read a {type(tensor).__name__} of shape {list(tensor.shape)} as "
                    "a parameter, its gradient or its state. Check that it fits the parameter and holds its "
                    "own memory, or pass backend='torch'."
                )
            if tensor.dtype is not dtype or not tensor.is_contiguous() or tensor.is_neg():
                copies.append((tensor, tensor.detach().to(dtype).resolve_neg().contiguous(), written))
                return copies[-1][1].data_ptr()
            return tensor.data_ptr()

        gradients = sources.gradients
        is_wide = sum(tensor.numel() for tensor in tensors) > WIDE_COLUMNS * num_rows
        if is_wide and len(tensors) > 1:
            # Wide particles move before all gradients are read, and a gradient may be a view of one.
            written = {tensor.untyped_storage().data_ptr() for tensor in tensors}
            gradients = [g.clone() if g.untyped_storage().data_ptr() in written else g for g in gradients]

        entries, source_rows = [], int(sources.rows[-1]) + 1
        for tensor, position, gradient, update in zip(
            tensors, sources.positions, gradients, updates, strict=True
        ):
            size = tensor.numel()
            columns = size // num_rows
            own = address(tensor, size, True)
            entries.append(
                Entry(
                    own,
                    own if position is tensor else address(position, source_rows * columns, False),
                    address(gradient, source_rows * columns, False),
                    address(update.mean, size, True),
                    address(update.square, size, True),
                    columns,
                )
            )
        width = sum(entry.width for entry in entries)
        if width == 0:
            return 1.0
        table = new_table(entries)
        rules = np.array([update.coefficients for update in updates], dtype=np.float64)

        plan = self.plan(dtype, num_rows, len(sources.rows), width)
        bandwidth = bandwidth_rule(
            h or kernel.bandwidth, kernel.squared_bandwidth, self._num_particles, dtype
        )
        is_local = sources.positions[0] is tensors[0]
        settings = Settings(table, rules, limit or math.inf, KERNEL_CODES[type(kernel)], bandwidth, is_local)
        if not (h := plan.step(settings, sources.rows, sources.weights, first_row)):
            return 0.0
        if is_local and not copies and not is_wide:
            self.repeatable = plan, settings

        for tensor, copy, is_written in copies:
            if is_written:
                tensor.detach().copy_(copy)
        # Unless autograd learns of the write, backward over an old graph silently uses the new values.
        torch.autograd.graph.increment_version(tensors)
        return h

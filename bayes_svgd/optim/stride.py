"""Many steps of one of the paper's samplers in one call, with the same result as `step()` bit for bit."""

import ctypes
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_svgd.kernels.bandwidth import MEDIAN_POINTS, bandwidth_rule
from bayes_svgd.optim import checks
from bayes_svgd.optim.batches import AllRows
from bayes_svgd.optim.gb_svgd import GBSVGD
from bayes_svgd.optim.lean import is_watched
from bayes_svgd.optim.mover import uses_fused_path
from bayes_svgd.optim.step_rules import STEP_RULES
from bayes_svgd.optim.svgd import SVGD
from bayes_svgd.optim.vp_svgd import VPSVGD
from bayes_svgd.stein import fused
from bayes_svgd.stein.sources import row_width

_STRIDING = (SVGD, GBSVGD, VPSVGD)  # exactly: a subclass may take another step
MOST_SOURCE_SLOTS = 1 << 18
_HOOK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


class Stride:
    """One such call, on `tensors`, which are those of the sampler that get gradients.

    Attributes:
        length: how many steps it is to take.
        group_numbers: of each tensor's param group.
        positions, gradients: `[K, ...]` for each tensor. Each step gathers its sources into the first, and
            reads their gradients from the second.
    """

    def __init__(self, sampler: Any, tensors: Sequence[Tensor], plan: Any, length: int) -> None:
        self._sampler, self._tensors, self._plan, self.length = sampler, tensors, plan, length
        self._states = [sampler._rule_state(tensor) for tensor in tensors]
        numbers = {
            id(p): number for number, group in enumerate(sampler.param_groups) for p in group["params"]
        }
        self.group_numbers = [numbers[id(tensor)] for tensor in tensors]
        self.gradients = [t.new_empty(sampler._most_sources, *t.shape[1:]) for t in tensors]
        self.takes_all_rows = type(sampler._schedule) is AllRows
        self.positions = [
            t.detach() if self.takes_all_rows else torch.empty_like(g)
            for t, g in zip(tensors, self.gradients, strict=True)
        ]

    @staticmethod
    def load_code(sampler: Any, tensors: Sequence[Tensor]) -> None:
        """Now rather than in the first stride, which may be timed."""
        if type(sampler) in _STRIDING and uses_fused_path(sampler._backend, tensors, sampler.kernel):
            from bayes_svgd.stein.fused import loop

            loop.load(tensors[0].dtype)

    @classmethod
    def of(cls, sampler: Any, tensors: Sequence[Tensor], most: int) -> "Stride | None":
        """Up to `most` steps; None if the next one needs `step()`."""
        if type(sampler) not in _STRIDING or sampler._shard or is_watched(sampler):
            return None
        engine, width = sampler._own_mover().engine, sum(map(row_width, tensors))
        if engine is None or not 0 < width <= fused.WIDE_COLUMNS or fused.obstacle(tensors, sampler.kernel):
            return None
        buffers = STEP_RULES[sampler._step_rule].buffers
        for tensor in tensors:
            state = sampler._rule_state(tensor)
            if len(tensor) != sampler._num_rows or state is not sampler.state.get(tensor):
                return None
            if not all(part.is_contiguous() for part in (tensor, *map(state.get, buffers))):
                return None
        plan = engine.plan(tensors[0].dtype, sampler._num_rows, sampler._most_sources, width)
        if plan.threads_for(sampler._num_rows - sampler._first_moving_row()) > 1:
            return None
        ends = [sampler._output_step, sampler._num_steps if type(sampler) is VPSVGD else None]
        lengths = [
            end - sampler._steps_taken for end in ends if end is not None and end >= sampler._steps_taken
        ]
        if sampler._tape is not None:
            sampler._open_segment(sampler._tape, tensors)
            lengths.append(sampler._tape.free)
        length = min(most, 1 + MOST_SOURCE_SLOTS // sampler._most_sources, *lengths)
        return cls(sampler, tensors, plan, length) if length else None

    def rates(self) -> list[float]:
        """Each tensor's present lr."""
        groups = self._sampler.param_groups
        return [checks.learning_rate(groups[number]["lr"]) for number in self.group_numbers]

    def set_rates(self, step: int, rates: Sequence[float]) -> None:
        self._steps.rates[step] = rates

    def set_gradients(self, gradients: Sequence[Tensor | None]) -> bool:
        """In a hook: use these, laid out as `gradients`, which may be overwritten. False if one is None."""
        self._in_use = gradients
        for number, gradient in enumerate(gradients):
            if gradient is None:
                return False
            self._cells[number, self._gradient_column] = gradient.data_ptr()
        return True

    def rows(self, step: int) -> Tensor:
        """In a hook: the step's sources, padded with row 0."""
        return torch.from_numpy(self._steps.rows[step])

    def run(
        self,
        rates: Any,
        hook: Callable[[int], bool] | None = None,
        gradient: tuple[int, np.ndarray] | None = None,
    ) -> tuple[int, int, BaseException | None]:
        """Returns the steps taken, their sources in all, and what `hook` raised. `step()` explains a stop.

        Args:
            rates: lr, broadcast to `[length, tensors]`.
            hook: called with the number of each step, once its sources are gathered. False stops before it.
            gradient: the address of a C function that fills `gradients`, and its context.
        """
        from bayes_svgd.native import layout
        from bayes_svgd.stein.fused import loop

        sampler, plan, tensors = self._sampler, self._plan, self._tensors
        gains = (
            [sampler._gain(sampler._steps_taken + t) for t in range(self.length)] if sampler._anneal else 1
        )
        before, tape = sampler._schedule.state_dict(), sampler._tape
        self._steps = steps = loop.Steps(*sampler._schedule.take(self.length), *self._settings(rates, gains))
        table = layout.new_table([layout.Entry(*entry) for entry in self._entries()])
        # Writing through a memoryview keeps NumPy's indexing code out of the step.
        self._cells: Any = table.data
        self._gradient_column = int(layout.SOURCE_GRADIENT)
        is_ready, errors = np.zeros(1, np.int64), []
        ready: Any = is_ready.data

        def guarded(_: int, __: int, step: int, count: int) -> None:
            try:
                ready[0] = bool(hook and hook(step))
            except BaseException as error:  # ctypes would swallow it
                errors.append(error)

        callback, taken = _HOOK(guarded), 0
        address, context = gradient or (0, is_ready)
        calls = loop.Calls(
            (hook and ctypes.cast(callback, ctypes.c_void_p).value) or 0, is_ready, address, context
        )
        kernel, dtype = sampler.kernel, tensors[0].dtype
        try:
            taken = loop.run_steps(
                plan.scratch,
                table,
                steps,
                calls,
                self._tape_addresses(),
                plan.all_rows,
                plan.width,
                checks.magnitude_limit(dtype) if sampler._check_finite else math.inf,
                plan.near,
                fused.KERNEL_CODES[type(kernel)],
                bandwidth_rule(
                    kernel.bandwidth, kernel.squared_bandwidth, sampler._mover.num_particles, dtype
                ),
                np.zeros(MEDIAN_POINTS, np.int64),
            )
        finally:
            if taken < self.length:
                sampler._schedule.load_state_dict(before)
                sampler._schedule.take(taken)
        if tape is not None:
            tape.confirm_steps(steps.weights[:taken], steps.bandwidths[:taken], steps.rates[:taken])
        sampler._steps_taken += taken
        for state in self._states:
            state["step"] += taken
        torch.autograd.graph.increment_version(list(tensors))
        return taken, int(np.count_nonzero(steps.weights[:taken])), errors[0] if errors else None

    def _settings(self, rates: Any, gains: Any) -> tuple[np.ndarray, ...]:
        sampler, length = self._sampler, self.length
        rule = STEP_RULES[sampler._step_rule]
        coefficients = np.stack([rule.table(state["step"] + 1, length) for state in self._states], 1)
        first_rows = sampler._first_moving_row() + sampler._spent_rows_per_step * np.arange(
            length, dtype=np.int64
        )
        all_rates = np.full((length, len(self._tensors)), rates, np.float64)
        return first_rows, all_rates, coefficients, np.full(length, gains, np.float64), np.zeros(length)

    def _entries(self) -> Iterator[list[int]]:
        for *parts, state in zip(self._tensors, self.positions, self.gradients, self._states, strict=True):
            buffers = [state[name].data_ptr() if name in state else 0 for name in ("mean", "square")]
            yield [*(part.data_ptr() for part in parts), *buffers, row_width(parts[0])]

    def _tape_addresses(self) -> np.ndarray:
        tape = self._sampler._tape
        pairs = (
            [] if tape is None else zip(tape.segments[-1].positions, tape.segments[-1].gradients, strict=True)
        )
        return np.array([[part[-tape.free].data_ptr() for part in pair] for pair in pairs], np.int64).reshape(
            -1, 2
        )

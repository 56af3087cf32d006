"""Taking the next steps of a run: many in one native call where that is possible, else one."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader

from bayes_svgd._core.interrupts import ctrl_c_held
from bayes_svgd.gradients.objective import Objective
from bayes_svgd.optim.lean import is_watched
from bayes_svgd.optim.noisy import stride as noisy
from bayes_svgd.optim.stride import Stride
from bayes_svgd.training.loader import BatchLoader
from bayes_svgd.training.phases import PhasedBatches

STRIDE_SECONDS, LONGEST_STRIDE = 0.05, 2048
"""Ctrl-C and the progress bar wait for the end of a stride."""


@dataclass
class TrainState:
    """How far a run has come. `seconds` covers batches, gradients and steps, but no callback."""

    step: int = 0
    seconds: float = 0.0
    gradient_evaluations: int = 0


class Stepper:
    """The particles do not depend on how a run is cut into strides, not even by rounding."""

    def __init__(
        self, objective: Objective, optimizer: Any, batches: Iterable[Any] | None, scheduler: Any
    ) -> None:
        self._objective, self._optimizer, self._scheduler = objective, optimizer, scheduler
        self._loader = batches if isinstance(batches, BatchLoader | PhasedBatches) else None
        self._stream = itertools.repeat(()) if batches is None else self._loader or _endless(batches)
        # Any other iterable may run code that changes what the potential reads.
        self._stream_is_inert = (
            batches is None or self._loader or isinstance(batches, list | tuple | DataLoader)
        )
        self._drawn: Sequence[Any] | None = None
        """A batch that a stride drew, and left to an ordinary step."""
        self._drawn_for = -1
        self._moving: list[torch.Tensor] = []
        """The tensors that had gradients in the last ordinary step."""
        self._length = 1
        if objective.is_native:
            objective.native(1)
        if objective.is_fast:
            Stride.load_code(optimizer, objective.tensors)

    def advance(self, state: TrainState, most: int) -> None:
        """Take from one to `most` steps, and count them in `state`."""
        if (self._objective.is_native or self._objective.network) and self._is_exposed():
            self._next_batch()
            self._objective.look_around()
            return self._step(state)
        if self._objective.is_native:
            if not self._stride(state, most):
                self._step(state)
            return
        if most > 1 and self._stride_on_all_rows(state, most):
            return
        # After a pause a compiled gradient is due for its check, which only an ordinary step makes.
        self._step(state)
        if most > 1 and self._is_blind_to_steps():
            self._stride(state, most - 1)

    def _is_exposed(self) -> bool:
        """Whether the user's code runs between steps, where it may alter the model as a callback can."""
        is_known = self._stream_is_inert and _is_stock(self._scheduler) and _is_stock(self._optimizer)
        return not is_known or is_watched(self._optimizer)

    def _stride(self, state: TrainState, most: int) -> bool:
        """Whether it took any step."""
        if not self._moving or self._drawn is not None or not self._objective.is_fast:
            return False
        stride = Stride.of(self._optimizer, self._moving, min(most, self._length))
        return stride is not None and self._run(stride, state)

    def _stride_on_all_rows(self, state: TrainState, most: int) -> bool:
        """For a small network, checking the same batch again would take as long as its gradient."""
        network, sampler, loader = self._objective.network, self._optimizer, self._loader
        if not (network and loader and self._scheduler is None and noisy.may_stride(sampler)):
            return False
        data, order, length = loader.coming(min(most, self._length))
        if order is not None or not (bound := network.bind(self._objective.tensors, data)):
            return False
        started, before = time.perf_counter(), sampler._steps_taken
        with ctrl_c_held():
            try:
                noisy.stride(sampler, *bound, length)
            finally:
                taken = sampler._steps_taken - before
                state.step += taken
                state.gradient_evaluations += taken * sampler.num_sources
                loader.skip(taken)
        return self._adapt_length(taken, started)

    def _is_blind_to_steps(self) -> bool:
        """Whether a compiled potential reads nothing that steps change, which a stride would freeze."""
        compiled, optimizer, scheduler = self._objective.compiled, self._optimizer, self._scheduler
        if compiled is None or not _is_stock(scheduler):
            return False  # the user's own scheduler may set any number
        return not compiled.reaches(
            [optimizer, scheduler, *optimizer.param_groups, *optimizer.state.values()]
        )

    def _next_batch(self) -> Sequence[Any]:
        if self._drawn is None:
            batch = next(self._stream)
            self._drawn = batch if isinstance(batch, tuple | list) else (batch,)
            if not self._stream_is_inert and self._objective.compiled:
                self._objective.compiled.revalidate()
        return self._drawn

    def _step(self, state: TrainState) -> None:
        batch, objective, self._drawn = self._next_batch(), self._objective, None

        def closure() -> None:
            state.gradient_evaluations += objective.backward(batch)

        self._optimizer.step(closure)
        if self._scheduler is not None:
            self._scheduler.step()
        state.step += 1
        has_all = all(tensor.grad is not None for tensor in objective.tensors)
        self._moving = objective.tensors if has_all else []
        if objective.is_fast:
            for tensor in objective.tensors:  # a stride sets none
                tensor.grad = None

    def _run(self, stride: Stride, state: TrainState) -> bool:
        objective, scheduler, gradient, supply = self._objective, self._scheduler, None, None
        if list(map(id, self._moving)) != list(map(id, objective.tensors)):
            return False
        if objective.is_native:
            linear = objective.native(len(stride.positions[0]))
            linear.bind(stride.positions, stride.gradients)
            gradient = linear.address, linear.context
            if self._loader is None:
                supply = self._supplier(lambda _, batch: linear.point_at(batch))
            else:
                data, order, stride.length = self._loader.coming(stride.length)
                if not linear.point_at(data, order):
                    return False
        else:
            supply = self._supplier(self._compiled_gradients(stride))
        is_foreseen = scheduler is None or type(scheduler) is LambdaLR
        rates, stepped = self._coming_rates(stride) if is_foreseen else stride.rates(), 0

        def scheduled(step: int) -> bool:
            nonlocal stepped
            if step:
                scheduler.step()
                stepped += 1
                stride.set_rates(step, stride.rates())
            return supply is None or supply(step)

        started = time.perf_counter()
        with ctrl_c_held():
            taken, sources, error = stride.run(rates, supply if is_foreseen else scheduled, gradient)
            state.step += taken
            state.gradient_evaluations += sources
            if supply is None and self._loader is not None:
                self._loader.skip(taken)
            elif self._drawn_for < taken:
                self._drawn = None
            if scheduler is not None and taken > stepped:
                scheduler.last_epoch += taken - stepped - 1
                scheduler._step_count += taken - stepped - 1
                scheduler.step()
        if error is not None:
            raise error
        return self._adapt_length(taken, started)

    def _adapt_length(self, taken: int, started: float) -> bool:
        """Returns whether the stride took any step."""
        if taken:
            pace = (time.perf_counter() - started) / taken
            self._length = max(1, min(LONGEST_STRIDE, 4 * self._length, int(STRIDE_SECONDS / pace)))
        return taken > 0

    def _supplier(self, use: Callable[[int, Sequence[Any]], bool]) -> Callable[[int], bool]:
        """A hook that draws each step's batch, and no sooner than the plain loop would."""
        self._drawn_for = -1

        def supply(step: int) -> bool:
            self._drawn, self._drawn_for = None, step
            return use(step, self._next_batch())

        return supply

    def _compiled_gradients(self, stride: Stride) -> Callable[[int, Sequence[Any]], bool]:
        objective, compiled = self._objective, self._objective.compiled
        needs_index = not (objective.takes_rows or stride.takes_all_rows)
        assert compiled is not None

        def use(step: int, batch: Sequence[Any]) -> bool:
            index = stride.rows(step) if needs_index else None
            gradients = compiled.quickly(objective.arguments(index, stride.positions, batch))
            return gradients is not None and stride.set_gradients(gradients)

        return use

    def _coming_rates(self, stride: Stride) -> Any:
        """Stepping a scheduler costs a fifth of a small step. A `LambdaLR` can be read directly."""
        scheduler = self._scheduler
        if scheduler is None:
            return stride.rates()
        epochs = range(scheduler.last_epoch + 1, scheduler.last_epoch + stride.length)
        columns = []
        for now, group in zip(stride.rates(), stride.group_numbers, strict=True):
            base, factor = scheduler.base_lrs[group], scheduler.lr_lambdas[group]
            columns.append([now] + [float(base * factor(epoch)) for epoch in epochs])
        rates = np.array(columns).T
        # An ordinary step explains an lr that is negative or not finite.
        usable = np.cumprod(((rates >= 0) & np.isfinite(rates)).all(1))
        stride.length = int(usable.sum())
        return rates[: stride.length]


def _is_stock(part: object) -> bool:
    return part is None or type(part).__module__.startswith(("torch.", "bayes_svgd."))


def _endless(batches: Iterable[Any]) -> Iterator[Any]:
    while True:
        is_empty = True
        for batch in batches:
            is_empty = False
            yield batch
        if is_empty:
            raise ValueError("The batches ran out before the last step: pass a loader or a list of batches.")

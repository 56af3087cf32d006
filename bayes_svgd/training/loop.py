"""The one minibatch loop."""

import itertools
import time
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass
class TrainState:
    """How far a run has come. `seconds` covers batches, gradients and steps, but no callback."""

    step: int = 0
    seconds: float = 0.0
    gradient_evaluations: int = 0


@dataclass(frozen=True)
class Callback:
    """Calls `action(state)` between steps, off the clock.

    `when` is a period (the action then also follows the last step), or the steps after which to call;
    step 0 stands for the start.
    """

    action: Callable[[TrainState], object]
    when: int | Container[int] = 1

    def __post_init__(self) -> None:
        if isinstance(self.when, int) and self.when < 1:
            raise ValueError(f"A callback's period must be at least 1, got {self.when}.")

    def is_due(self, step: int, is_last: bool) -> bool:
        if isinstance(self.when, int):
            return step > 0 and (is_last or step % self.when == 0)
        return step in self.when


def train(
    potential: Callable[..., Tensor],
    optimizer: torch.optim.Optimizer,
    batches: Iterable[Sequence[Any]] | None,
    steps: int,
    *,
    callbacks: Sequence[Callback] = (),
    scheduler: torch.optim.lr_scheduler.LRScheduler | None = None,
    state: TrainState | None = None,
    until: Callable[[], bool] = lambda: False,
    progress: bool = False,
    clock: Callable[[], float] = time.perf_counter,
) -> TrainState:
    """Step `optimizer` until `state.step` reaches `steps`.

    Args:
        potential: called as `potential(*batch, particles=optimizer.batch)`, giving one value for each
            chosen particle, as `model.potential` does. An ordinary torch optimizer gets `particles=None`.
        batches: started again whenever it runs out. None for a potential that needs no data.
        scheduler: stepped after every step.
        state: an earlier state to go on from; it is updated in place.
        until: also stop once this is true.
        progress: show a tqdm bar.
        clock: what `state.seconds` is read from.
    """
    from tqdm import tqdm

    reached = TrainState() if state is None else state
    stream = itertools.repeat(()) if batches is None else _endless(batches)
    batch: Sequence[Any] = ()
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]

    def closure() -> Any:
        for parameter in parameters:  # zero_grad() without its profiler hooks, which a small step feels
            parameter.grad = None
        values = potential(*batch, particles=getattr(optimizer, "batch", None))
        reached.gradient_evaluations += values.numel()
        total = values.sum()
        total.backward()
        return total

    def is_finished() -> bool:
        return reached.step >= steps or until()

    def run_callbacks() -> None:
        is_last = is_finished()
        for callback in callbacks:
            if callback.is_due(reached.step, is_last):
                callback.action(reached)

    if reached.step == 0:
        run_callbacks()
    with tqdm(total=steps, initial=reached.step, disable=not progress, unit="step") as bar:
        while not is_finished():
            started = clock()
            batch = next(stream)
            optimizer.step(closure)
            if scheduler is not None:
                scheduler.step()
            reached.seconds += clock() - started
            reached.step += 1
            bar.update()
            run_callbacks()
        bar.total = reached.step  # a run that converged early is complete
    return reached


def _endless(batches: Iterable[Sequence[Any]]) -> Iterator[Sequence[Any]]:
    while True:
        is_empty = True
        for batch in batches:
            is_empty = False
            yield batch
        if is_empty:
            raise ValueError("The batches ran out before the last step: pass a loader or a list of batches.")

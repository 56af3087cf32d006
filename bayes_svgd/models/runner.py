"""Running one module on many sets of weights: under `vmap` or in a loop, whole or in chunks."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

from bayes_svgd._core.vectorise import combine, looped, vmapped
from bayes_svgd.models.calls import Forward
from bayes_svgd.models.closed_form import is_traced
from bayes_svgd.models.layout import Layout, fetch
from bayes_svgd.models.observed import rows_of
from bayes_svgd.models.replica import Replicator, keep_counters

State = dict[str, Tensor]
Task = Callable[[Any], Any]
Result = tuple[Any, State]

_NO_BATCHING_RULE = (nn.RNNBase, nn.RNNCellBase)
_NO_BATCHING_RULE_ON_CPU = nn.MultiheadAttention
_NO_GRADIENT = "None of the inputs have requires_grad=True"  # a reentrant checkpoint's warning


class Runner:
    """Maps (parameters, buffers), each `[m, ...]`, to (a task's results, updated buffers).

    A task is a function of one particle's module. It gets a replica, so no tensor of `module` ever changes.
    """

    # What a Runner pickled by release 0.1.0 lacks.
    _replicator: Replicator | None = None
    _chunks_tried_in: tuple[bool, ...] = ()  # values of `training` for which a check has passed
    _looped_in: tuple[bool, ...] = ()
    trains_batched = False  # under vmap, and so without a checkpoint of the module's own

    def __init__(
        self, module: nn.Module, layout: Layout, vectorize: bool | None, chunk_size: int | None
    ) -> None:
        self.layout, self.vectorize, self.chunk_size = layout, vectorize, chunk_size
        self._replicator = Replicator(module)
        trained = [layer for layer in module.modules() if next(layer.parameters(), None) is not None]
        self._vmap_fails = any(isinstance(layer, _NO_BATCHING_RULE) for layer in trained)
        self._loops_on_cpu = any(isinstance(layer, _NO_BATCHING_RULE_ON_CPU) for layer in trained)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "module"})

    def __call__(self, module: nn.Module, parameters: State, buffers: State, task: Task) -> Result:
        run = partial(self._in_chunks, module, parameters, buffers, task)
        if self.vectorize is not None:
            return run(self.vectorize)
        if self._vmap_fails or (self._loops_on_cpu and next(iter(parameters.values())).is_cpu):
            return run(False)
        # If the module or the inputs are at fault, the loop says so in torch's usual words.
        with suppress(Exception):
            result = run(True)
            if not self.trains_batched and module.training and torch.is_grad_enabled() and not is_traced():
                self.trains_batched = True
            return result
        self.trains_batched = False
        result = run(False)
        if isinstance(task, Forward):
            self._vmap_fails = True
        return result

    def replicate(self, module: nn.Module, *arguments: Any) -> Any:
        if self._replicator is None:
            self._replicator = Replicator(module)
        return self._replicator(module, *arguments)

    def _in_chunks(
        self, module: nn.Module, parameters: State, buffers: State, task: Task, vectorize: bool
    ) -> Result:
        run = partial(self._together, module, task, vectorize)
        size = self.chunk_size
        if size is None or count_particles(parameters) <= size:
            return run(parameters, buffers)
        if vectorize and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            self._try_outside_a_checkpoint(module, parameters, buffers, task)
        chunks = {name: values.split(size) for name, values in parameters.items()}
        # As arguments, a checkpoint notices if they are overwritten before the backward pass.
        inputs = tree_leaves(task.arguments) if isinstance(task, Forward) else []
        results = []
        for number, start in enumerate(range(0, count_particles(parameters), size)):
            weights = {name: parts[number] for name, parts in chunks.items()}
            # A copy, so that the recomputation in the backward pass sees the buffers as they were.
            state = {name: values[start : start + size].clone() for name, values in buffers.items()}
            if torch.is_grad_enabled():
                results.append(
                    checkpoint(lambda *args: run(*args[:2]), weights, state, *inputs, use_reentrant=False)
                )
            else:
                results.append(run(weights, state))
        return combine(torch.cat, results)

    def _try_outside_a_checkpoint(
        self, module: nn.Module, parameters: State, buffers: State, task: Task
    ) -> None:
        """Inside a chunk's checkpoint, one of the module's own would go unnoticed until the backward pass."""
        if module.training in self._chunks_tried_in:
            return
        device = next(iter(parameters.values())).device
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            first = {name: rows[:1].detach() for name, rows in parameters.items()}
            self._together(self.replicate(module), task, True, first, rows_of(buffers, slice(1)))
        self._chunks_tried_in += (module.training,)

    def _together(
        self, module: nn.Module, task: Task, vectorize: bool, parameters: State, buffers: State
    ) -> Result:
        if torch.compiler.is_compiling() and isinstance(task, Forward):
            one: Callable[..., Result] = partial(self._swapped_in, module, task)
        else:
            one = self._on_replicas(module, task)
        if vectorize:
            return vmapped(one, parameters, buffers, randomness="different")
        if module.training in self._looped_in or not _needs_gradients(parameters):
            return looped(one, parameters, buffers)
        with _refusing_lost_gradients():
            result = looped(one, parameters, buffers)
        self._looped_in += (module.training,)
        return result

    def _on_replicas(self, module: nn.Module, task: Task) -> Callable[..., Result]:
        def ids(groups: dict[str, list[str]]) -> dict[int, str]:
            return {id(fetch(module, alias)): name for name, aliases in groups.items() for alias in aliases}

        stacked, frozen = ids(self.layout.stacked), ids(self.layout.frozen)

        def one(weights: State, state: State) -> Result:
            values = weights | {name: buffer.clone() for name, buffer in state.items()}
            replica = self.replicate(module, {key: values[name] for key, name in stacked.items()}, frozen)
            result = task(replica)
            if module.training:
                keep_counters(module, replica, stacked)
            return result, {name: fetch(replica, name).detach() for name in state}

        return one

    def _swapped_in(self, module: nn.Module, task: Task, weights: State, state: State) -> Result:
        """For torch.compile, which cannot trace the making of a replica, and only imitates the swap."""
        if not torch.compiler.is_compiling():  # it gave up on this module, so the swap would be real
            return self._on_replicas(module, task)(weights, state)
        values = weights | {name: buffer.clone() for name, buffer in state.items()}
        slots = {alias: value for name, value in values.items() for alias in self.layout.stacked[name]}

        def call(*positional: Any, **keywords: Any) -> Any:
            return torch.func.functional_call(module, slots, positional, keywords, tie_weights=False)

        with self.layout.frozen_as_parameters(module):
            result = task(call)
        return result, {name: slots[name].detach() for name in state}


def count_particles(state: State) -> int:
    return next(iter(state.values())).shape[0]


def _needs_gradients(parameters: State) -> bool:
    return not is_traced() and torch.is_grad_enabled() and any(p.requires_grad for p in parameters.values())


@contextmanager
def _refusing_lost_gradients() -> Iterator[None]:
    """An ordinary optimizer would leave such layers as they are. Here the prior alone would move them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", _NO_GRADIENT)
        try:
            yield
        except UserWarning as warning:
            if _NO_GRADIENT not in str(warning):
                raise
            raise RuntimeError(
                "The module calls torch.utils.checkpoint with use_reentrant=True on inputs that need no "
                "gradient, so the layers inside would get none from the data. Pass use_reentrant=False."
            ) from None

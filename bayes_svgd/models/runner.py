"""Running one module on many sets of weights: under `vmap` or in a loop, whole or in chunks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map
from torch.utils.checkpoint import checkpoint

from bayes_svgd.models.layout import Layout

State = dict[str, Tensor]

_NO_BATCHING_RULE = (nn.RNNBase, nn.RNNCellBase)
_NO_BATCHING_RULE_ON_CPU = nn.MultiheadAttention


class Runner:
    """Maps (parameters, buffers), each `[m, ...]`, to (outputs, updated buffers). Changes no argument."""

    def __init__(
        self, module: nn.Module, layout: Layout, vectorize: bool | None, chunk_size: int | None
    ) -> None:
        self.module, self.layout = module, layout
        self.vectorize, self.chunk_size = vectorize, chunk_size
        trained = [layer for layer in module.modules() if next(layer.parameters(), None) is not None]
        self._vmap_fails = any(isinstance(layer, _NO_BATCHING_RULE) for layer in trained)
        self._loops_on_cpu = any(isinstance(layer, _NO_BATCHING_RULE_ON_CPU) for layer in trained)

    def __call__(self, parameters: State, buffers: State, inputs: Any) -> tuple[Any, State]:
        if self.vectorize is not None:
            return self._in_chunks(self._vmap if self.vectorize else self._loop, parameters, buffers, inputs)
        if self._vmap_fails or (self._loops_on_cpu and next(iter(parameters.values())).is_cpu):
            return self._in_chunks(self._loop, parameters, buffers, inputs)
        try:
            return self._in_chunks(self._vmap, parameters, buffers, inputs)
        except (RuntimeError, ValueError):
            pass  # if the module or the inputs are at fault, the loop says so in torch's usual words
        result = self._in_chunks(self._loop, parameters, buffers, inputs)
        self._vmap_fails = True
        return result

    def _in_chunks(
        self, run: Callable[..., tuple[Any, State]], parameters: State, buffers: State, inputs: Any
    ) -> tuple[Any, State]:
        size = self.chunk_size
        if size is None or count_particles(parameters) <= size:
            return run(parameters, buffers, inputs)
        chunks = {name: values.split(size) for name, values in parameters.items()}
        results = []
        for number, start in enumerate(range(0, count_particles(parameters), size)):
            weights = {name: parts[number] for name, parts in chunks.items()}
            # A copy, so that the recomputation in the backward pass sees the buffers as they were.
            state = {name: values[start : start + size].clone() for name, values in buffers.items()}
            if torch.is_grad_enabled():
                results.append(checkpoint(run, weights, state, inputs, use_reentrant=False))
            else:
                results.append(run(weights, state, inputs))
        return _combine(torch.cat, results)

    def _vmap(self, parameters: State, buffers: State, inputs: Any) -> tuple[Any, State]:
        with self.layout.frozen_as_parameters(self.module):
            return torch.func.vmap(
                lambda weights, state: self._one(weights, state, inputs), randomness="different"
            )(parameters, buffers)

    def _loop(self, parameters: State, buffers: State, inputs: Any) -> tuple[Any, State]:
        rows = {name: values.unbind() for name, values in parameters.items()}
        with self.layout.frozen_as_parameters(self.module):
            results = [
                self._one({k: v[i] for k, v in rows.items()}, {k: v[i] for k, v in buffers.items()}, inputs)
                for i in range(count_particles(parameters))
            ]
        return _combine(torch.stack, results)

    def _one(self, weights: State, state: State, inputs: Any) -> tuple[Any, State]:
        values = weights | {name: buffer.clone() for name, buffer in state.items()}
        slots = {alias: value for name, value in values.items() for alias in self.layout.stacked[name]}
        arguments = inputs if type(inputs) is tuple else (inputs,)
        outputs = torch.func.functional_call(self.module, slots, arguments, tie_weights=False)
        return outputs, {name: slots[name].detach() for name in state}


def count_particles(state: State) -> int:
    return next(iter(state.values())).shape[0]


def _combine(join: Callable[[tuple[Tensor, ...]], Tensor], results: list[Any]) -> Any:
    return tree_map(lambda *leaves: join(leaves) if isinstance(leaves[0], Tensor) else leaves[0], *results)

"""Refusing a module whose copy still runs the layers that it was copied from."""

import weakref
from typing import Any

from torch import Tensor, nn

from bayes_svgd.models.closures import reachable


class Originals:
    """The trainable parameters of the user's own module, for as long as something else keeps them alive."""

    def __init__(self, module: nn.Module) -> None:
        self._weights = {name: weakref.ref(p) for name, p in module.named_parameters() if p.requires_grad}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Originals":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # they do not travel with a pickle

    def check_unused(self, outputs: Any, inputs: Any) -> None:
        """Follow the graph back from the outputs as far as the inputs, which may come from anywhere."""
        given = [thing for thing in reachable(inputs) if isinstance(thing, Tensor)]
        alive = {name: weight for name, ref in self._weights.items() if (weight := ref()) is not None}
        names = {id(weight): name for name, weight in alive.items() if all(weight is not t for t in given)}
        seen = {None, *(tensor.grad_fn for tensor in given)}
        waiting: list[Any] = [thing.grad_fn for thing in reachable(outputs) if isinstance(thing, Tensor)]
        while names and waiting:
            if (node := waiting.pop()) in seen:
                continue
            seen.add(node)
            if name := names.get(id(getattr(node, "variable", None))):
                raise RuntimeError(
                    f"The output depends on {name!r} of the module that was passed to ParticleModule, not of "
                    "its copy, so the particles would get no gradient from the data there. forward reaches "
                    "it through a global variable or an object outside the module: reach it through self. "
                    "If it is meant to stay fixed, call it under torch.no_grad()."
                )
            waiting += [earlier for earlier, _ in node.next_functions]

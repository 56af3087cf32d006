"""Handing a small ReLU network's batches to its compiled pass, with no autograd in between."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from bayes_svgd.models.mlp.conditions import is_altered
from bayes_svgd.models.mlp.potential import NativePotential
from bayes_svgd.models.module.particle_module import ParticleModule
from bayes_svgd.models.observed import observe


class NetworkGradient:
    def __init__(self, native: NativePotential, places: list[int]) -> None:
        self._native, self._places = native, places

    @classmethod
    def of(cls, model: Any, tensors: Sequence[Tensor]) -> "NetworkGradient | None":
        """None unless `tensors` are all of a suitable model's parameters, and nothing watches its calls."""
        if type(model) is not ParticleModule or is_altered(model) or "potential" in vars(model):
            return None
        if any(not t.requires_grad or t._backward_hooks or t._post_accumulate_grad_hooks for t in tensors):
            return None
        if not all(map(Tensor.is_contiguous, tensors)):  # torch's fused Adam needs gradients laid out alike
            return None
        native, own = NativePotential.of(model), dict(model.named_parameters())
        places = {id(tensor): place for place, tensor in enumerate(tensors)}
        if native is None or set(native.names) != set(own) or set(places) != set(map(id, own.values())):
            return None
        return cls(native, [places[id(own[name])] for name in native.names])

    def __call__(self, positions: Sequence[Tensor], batch: Sequence[Any]) -> list[Tensor] | None:
        """The gradients at those rows of `tensors`; None for a batch that is the model's to deal with."""
        if (bound := self.bind(positions, batch)) is None:
            return None
        gradients, refresh = bound
        refresh()
        return gradients

    def bind(
        self, positions: Sequence[Tensor], batch: Sequence[Any]
    ) -> tuple[list[Tensor], Callable[[], None]] | None:
        """Room for the gradients, and a function that fills it for the present `positions`."""
        if len(batch) not in (2, 3) or not all(isinstance(part, Tensor) for part in batch):
            return None
        ordered = [positions[place] for place in self._places]
        if (potential := self._native.gradient(ordered, batch[0], observe(*batch[1:]))) is None:
            return None
        return [potential.gradients[self._places.index(place)] for place in range(len(ordered))], potential

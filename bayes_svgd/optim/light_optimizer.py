"""`torch.optim.Optimizer` without the overheads that would dwarf a small step."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import Optimizer

from bayes_svgd._core.torch_private import has_step_hooks


class LightOptimizer(Optimizer):
    """Behaves as torch's base class does. A subclass defines `_take_step`.

    torch opens a profiler range in every `step` and `zero_grad`, about 13 us each.
    """

    def _take_step(self) -> None:
        raise NotImplementedError

    def _step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            # A step branches on values and writes through raw addresses: there is nothing to trace.
            torch.compiler.disable(self._take_step)()
        else:
            self._take_step()
        return loss

    _observed_step = Optimizer.profile_hook_step(_step)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the particles by the gradients in `.grad`. Returns what `closure`, if given, returned."""
        return self._observed_step(closure=closure) if has_step_hooks(self) else self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]  # or torch would wrap it again

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            return super().zero_grad(set_to_none=False)
        for group in self.param_groups:
            for tensor in group["params"]:
                tensor.grad = None

    def state_dict(self) -> dict[str, Any]:
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        saved = self._save()
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            saved = post_hook(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        self._load(state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def _save(self) -> dict[str, Any]:
        return inspect.unwrap(Optimizer.state_dict)(self._without_hooks())

    def _load(self, state_dict: dict[str, Any]) -> None:
        bare = self._without_hooks()
        Optimizer.load_state_dict(bare, state_dict)
        self.state, self.param_groups = bare.state, bare.param_groups

    def _without_hooks(self) -> "LightOptimizer":
        """A stand-in for torch's part: hooks must also see what a subclass adds in `_save` and `_load`."""
        bare = LightOptimizer.__new__(LightOptimizer)
        bare.__setstate__(Optimizer.__getstate__(self))
        return bare

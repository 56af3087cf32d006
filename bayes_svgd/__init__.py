"""Stein variational inference as torch optimizers."""

import importlib
import importlib.util
from typing import Any

_LAYERS = ("kernels", "optim", "models", "diagnostics", "inference", "estimators")
_MODULES = {
    "WhitenedSVGD": "optim.whitened",
    "NoisySVGD": "optim.noisy",
    "Posterior": "inference.posterior",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    if not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}") is None:
        for layer in _LAYERS:
            if importlib.util.find_spec(f"{__name__}.{layer}") is not None:
                module = importlib.import_module(f"{__name__}.{layer}")
                if name in getattr(module, "__all__", ()):
                    return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

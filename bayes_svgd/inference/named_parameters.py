"""What `sample` takes from a `Target` before it runs, and adds to the result afterwards."""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch

from bayes_svgd._core.particles import Particles
from bayes_svgd.inference.density import Constraints
from bayes_svgd.inference.posterior import Posterior
from bayes_svgd.inference.target import Named, Target


def beginning(
    target: Target | None, init: Particles | Posterior | None, constraints: Constraints, seed: int
) -> tuple[Particles | Posterior, Constraints]:
    """The caller's start and constraints, completed by the target's."""
    if target is None:
        if init is None:
            raise TypeError(
                "sample() needs init, the starting particles, such as torch.randn(100, d). Only from_pyro "
                "and from_model bring their own."
            )
        return init, constraints
    if constraints is not None and not isinstance(constraints, Mapping):
        raise TypeError("This model's parameters have names, so constraints must be a dict.")

    def parameters(named: Any) -> Named:
        if not isinstance(named, Mapping):
            raise TypeError("This model's parameters have names, so init must be a dict. Or leave it out.")
        return {name: rows for name, rows in named.items() if name not in target.derived_names}

    if isinstance(init, Posterior):
        init = _changed(init, parameters)
    else:
        init = target.start(seed) if init is None else parameters(init)
    target.check_names(init.particles if isinstance(init, Posterior) else init)
    return init, {**target.constraints, **(constraints or {})}


def with_derived(target: Target | None, posterior: Posterior) -> Posterior:
    if target is None or not target.derived_names:
        return posterior

    def extended(named: Named) -> Named:
        derived = target.derived(named)
        dtype = next(iter(named.values())).dtype
        return named | {
            name: rows.to(torch.promote_types(rows.dtype, dtype)) for name, rows in derived.items()
        }

    whole = _changed(posterior, extended)
    faulty = [
        name
        for name in target.derived_names
        if not (whole.draws[name].isfinite().all() and whole.particles[name].isfinite().all())
    ]
    if not faulty:
        return whole
    warnings.warn(f"{faulty} are not finite in every draw, and are left out of the result.", stacklevel=3)
    return _changed(whole, lambda named: {name: rows for name, rows in named.items() if name not in faulty})


def _changed(posterior: Posterior, change: Callable[[Any], Named]) -> Posterior:
    changed = copy.copy(posterior)
    changed.particles = change(posterior.particles)
    if posterior.chains:
        changed._draws = change(posterior.draws)
    return changed

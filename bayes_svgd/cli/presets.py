"""The settings of the built-in logistic regressions. Every default stands here and nowhere else."""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from bayes_svgd.cli.config import ConfigError, build_config, option
from bayes_svgd.cli.settings import RunConfig

DEMO = "breast-cancer"


@dataclass(frozen=True)
class PresetConfig(RunConfig):
    """The defaults are the Covertype experiment of Das & Nagaraj (2023), with Liu & Wang's minibatches."""

    preset: Literal["breast-cancer", "covertype"] = option(
        "covertype", "the data set; without --preset and --data, the demo runs"
    )
    data: Path | None = option(None, "the Covertype file (default: download it)")
    classes: Literal[2, 7] = option(2, "Covertype: type 2 against the rest, or all seven types")
    sampler: Literal["svgd", "gb", "vp", "whitened", "exact"] = option(
        "gb", "exact draws from the posterior itself; the others' defaults differ: see --print-config"
    )
    particles: int = option(100, "n, the particles in the result", minimum=1)
    sources: int = option(40, "K, the particles whose gradients a step of gb or vp reads", minimum=1)
    replacement: bool = option(False, "gb draws its sources with replacement")
    steps: int = option(6000, "steps; whitened stops sooner once it has converged", minimum=1)
    minibatch: int | None = option(100, "data rows a step; null for all", minimum=1)
    full_batch_steps: int = option(0, "how many of the steps, at the end, use all rows", minimum=0)
    lr: float = option(0.05, "step size", above=0)
    cooldown: float = option(
        0.25, "share of the steps, at the end, over which lr falls to 0", minimum=0, below=1
    )
    step_rule: Literal["adagrad_momentum", "adam", "sgd"] = option("adagrad_momentum", "scales the step")
    kernel: Literal["laplace", "rbf", "imq", "matern32", "matern52"] = option("laplace", "the kernel")
    bandwidth: float | Literal["median", "median_log"] = option(1.0, "h, median or median_log", above=0)
    backend: Literal["auto", "torch", "fused"] = option("auto", "what computes the step")
    device: str = option("cpu", "a torch device")
    threads: int = option(1, "CPU threads; more pay off only for large steps on an idle machine", minimum=1)
    dtype: Literal["float32", "float64"] = option("float32", "of data and particles")
    parallel: Literal["data", "particles"] = option("data", "what the processes share out under torchrun")
    evaluations: int = option(30, "points on the learning curve", minimum=1)
    laplace_check: bool = option(False, "compare the spread with the Laplace approximation's")


_PAPER_ONLY = ("step_rule", "kernel", "bandwidth", "backend")
_OF_STEPS = ("steps", "minibatch", "full_batch_steps", "lr", "cooldown", "evaluations")
_UNUSED = {
    "svgd": ("sources", "replacement"),
    "gb": (),
    "vp": ("replacement",),
    "whitened": ("sources", "replacement", *_PAPER_ONLY),
    "exact": ("sources", "replacement", *_PAPER_ONLY, *_OF_STEPS),
}


def build_preset_config(settings: Mapping[str, Any]) -> PresetConfig:
    """Fill in what `settings` leaves open with the defaults of its preset and sampler."""
    if settings.get("preset") == DEMO:
        settings = {"sampler": "whitened", **settings}
    asked = build_config(PresetConfig, settings)
    defaults = {key: value for key, value in _own_defaults(asked).items() if key not in settings}
    config = dataclasses.replace(asked, **defaults)
    if "sources" not in settings:
        config = dataclasses.replace(config, sources=min(config.sources, config.particles))
    _check_together(config)
    return config


def warn_of_unused(config: PresetConfig) -> None:
    plain = build_preset_config({key: getattr(config, key) for key in ("preset", "sampler", "particles")})
    for key in _UNUSED[config.sampler]:
        if getattr(config, key) != getattr(plain, key):
            warnings.warn(f"The {config.sampler} sampler does not use {key}.", stacklevel=2)


def _own_defaults(config: PresetConfig) -> dict[str, Any]:
    """Where a preset or a sampler departs from the paper's Covertype settings."""
    defaults: dict[str, Any] = {}
    if config.preset == DEMO:
        defaults |= {"steps": 1000, "minibatch": None}
    if config.sampler == "vp":
        # VP-SVGD holds K T + n particles and its work grows as (K T)^2, so it takes few, accurate steps.
        defaults |= {"steps": 1000, "sources": 10, "minibatch": 1000}
    if config.sampler == "whitened":
        defaults |= {"lr": 1.0, "cooldown": 0.0}
        if config.preset == DEMO:
            defaults |= {"steps": 300, "evaluations": 100}  # it converges in a few dozen
        else:
            defaults |= {"steps": 100, "minibatch": 20_000, "full_batch_steps": 40}
            defaults |= {"laplace_check": config.classes == 2}
    return defaults


def _check_together(config: PresetConfig) -> None:
    if config.preset == DEMO and (config.data is not None or config.classes != 2):
        raise ConfigError(
            "The breast cancer demo has its own data and two classes: drop --data and --classes."
        )
    if config.laplace_check and config.classes != 2:
        raise ConfigError(f"laplace_check needs two classes, got {config.classes}.")
    if config.sampler == "gb" and config.sources > config.particles and not config.replacement:
        raise ConfigError(f"sources ({config.sources}) cannot exceed particles ({config.particles}).")
    if config.sampler == "exact" and config.particles < 2:
        raise ConfigError("The exact sampler needs at least 2 particles to start from.")
    if config.parallel == "particles" and config.sampler not in ("svgd", "gb"):
        raise ConfigError(f"Only svgd and gb share out particles; run {config.sampler} with --parallel data.")

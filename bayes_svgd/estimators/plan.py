"""Choosing a sampler and its settings from the size of the problem."""

from dataclasses import dataclass
from typing import Any

SAMPLERS = ("auto", "whitened", "noisy", "svgd", "gb")
LARGEST_WHITENED = 400  # parameters; a step's cost grows with their cube
_APPROACH_ROWS, _APPROACH_STEPS = 20_000, 60
_NETWORK_ROWS = 256
_CHEAP_GRADIENT = 2e7  # particles x rows x parameters


@dataclass(frozen=True)
class FitPlan:
    """How to fit one model.

    Attributes:
        minibatch_steps: the steps that use `batch_size` rows; later ones use all.
        lr: None for the sampler's own.
        non_centred: move w sqrt(alpha) in place of the weights w.
        verified: test even a converged WhitenedSVGD against Markov chains.
        falls_back: also test an unconverged one, and after a failed test go on with NoisySVGD.
    """

    sampler: str
    num_particles: int
    steps: int
    batch_size: int | None
    minibatch_steps: int
    lr: float | None
    is_linear: bool
    non_centred: bool = False
    verified: bool = False
    falls_back: bool = False


def linear_plan(estimator: Any, dimension: int, num_data: int, prior_matters: bool) -> FitPlan:
    """Fill in what the estimator's parameters leave open, for `dimension` numbers a particle.

    Where the prior matters, the weights' scale follows alpha and the posterior is a funnel.
    """
    sampler, asked = estimator.sampler, estimator.n_particles
    if sampler == "auto":
        is_small = dimension <= LARGEST_WHITENED if asked is None else asked > dimension + 1
        sampler = "whitened" if is_small else "noisy"
    if sampler in ("svgd", "gb"):
        steps = estimator.max_iter or 2000
        return FitPlan(
            sampler, asked or 100, steps, estimator.batch_size, steps, estimator.learning_rate, True
        )

    num_particles = asked or (
        max(200 if prior_matters else 100, 2 * dimension) if sampler == "whitened" else 100
    )
    # Few rows a parameter are where WhitenedSVGD goes wrong, so those are tested whatever it costs.
    is_cheap = num_particles * num_data * dimension < _CHEAP_GRADIENT
    can_verify = sampler == "whitened" and (is_cheap or num_data < 10 * dimension)
    falls_back = can_verify and estimator.sampler == "auto"
    noisy_steps = 10_000 if is_cheap else 2500
    steps = estimator.max_iter or (noisy_steps if falls_back or sampler == "noisy" else 500)
    return FitPlan(
        sampler,
        num_particles,
        steps,
        batch_size=estimator.batch_size or (_APPROACH_ROWS if num_data > 2 * _APPROACH_ROWS else None),
        minibatch_steps=min(_APPROACH_STEPS, steps // 2),
        lr=estimator.learning_rate,
        is_linear=True,
        non_centred=prior_matters,
        verified=can_verify and num_data < 50 * dimension,
        falls_back=falls_back,
    )


def network_plan(estimator: Any, dimension: int) -> FitPlan:
    sampler = "noisy" if estimator.sampler == "auto" else estimator.sampler
    steps = estimator.max_iter or 2000
    return FitPlan(
        sampler,
        estimator.n_particles or (max(100, 2 * dimension) if sampler == "whitened" else 20),
        steps,
        batch_size=estimator.batch_size or _NETWORK_ROWS,
        minibatch_steps=steps,
        lr=estimator.learning_rate,
        is_linear=False,
    )

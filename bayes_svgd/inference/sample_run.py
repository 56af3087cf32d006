"""One call of `sample`: which pipeline runs, and the state from which a checkpoint lets it go on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.distributions import Distribution

from bayes_svgd._core.arguments import check_count
from bayes_svgd._core.particles import Particles
from bayes_svgd._core.potentials import Potential, as_potential, check_rows_apart
from bayes_svgd.inference.chains.schedule import CHAINS
from bayes_svgd.inference.density import Constraints, Density
from bayes_svgd.inference.monitor import Monitor, Progress
from bayes_svgd.inference.named_parameters import beginning, with_derived
from bayes_svgd.inference.pipeline import Pipeline
from bayes_svgd.inference.posterior import STAND_IN, Posterior
from bayes_svgd.inference.tall.expansion import NoStandInError
from bayes_svgd.inference.tall.pipeline import TallPipeline, tall_data, warn_of_all_rows
from bayes_svgd.inference.target import Target

Outcome = tuple[Posterior, str | None]
"""The result, and why it did not converge."""


@dataclass
class SampleRun:
    """The fields are `sample`'s arguments, already checked."""

    seed: int
    draws: int = 2000
    method: str = "auto"
    steps: int | None = None
    progress: bool | None = None
    verify: bool = True
    compile: bool = False
    callback: Callable[[Progress], object] | None = None
    max_gradients: int | None = None
    _pipeline: Pipeline | None = None
    _loaded: Mapping[str, Any] = field(default_factory=dict)

    @torch.inference_mode(False)
    @torch.no_grad()
    def __call__(
        self,
        potential: Potential | Distribution,
        init: Particles | Posterior | None,
        constraints: Constraints = None,
    ) -> Outcome:
        """On a stand-in where there are many rows and one works, and otherwise on the potential itself."""
        target = potential if isinstance(potential, Target) else None
        init, constraints = beginning(target, init, constraints, self.seed)
        earlier, starts = (init, init.particles) if isinstance(init, Posterior) else (None, init)
        try:
            if (data := tall_data(potential, starts)) and self.verify and "chains" not in self._loaded:
                density = self.density(data.few_rows(), starts, constraints)
                with Monitor(density, self.progress, STAND_IN, self.callback) as monitor:
                    tall = TallPipeline(density, data, self.draws, self.seed, monitor, self.compile)
                    return self._finish(tall, target, earlier)
        except NoStandInError as reason:
            if self.verify:
                warn_of_all_rows(reason)
        density = self.density(potential, starts, constraints)
        density.evaluations += self._pipeline.density.evaluations if self._pipeline else 0
        if self.compile:
            density.compile(CHAINS)
        n, d = density.start.shape
        method = self.method if self.method != "auto" else "whitened" if n > d + 1 else "noisy"
        with Monitor(density, self.progress, method, self.callback) as monitor:
            return self._finish(
                Pipeline(density, method, self.steps, self.draws, self.seed, monitor), target, earlier
            )

    def density(
        self, potential: Potential | Distribution, starts: Particles, constraints: Constraints
    ) -> Density:
        density = Density(potential, starts, constraints)
        n, d = density.start.shape
        if n == 1:
            raise ValueError(
                f"init holds 1 particle, of {d} numbers. Dimension 0 indexes particles: start from about "
                f"100, such as torch.randn(100, {d})."
            )
        check_rows_apart(as_potential(potential), density.constrain(density.start))
        density.check_simplexes_declared()
        if self.max_gradients is not None:
            density.budget = check_count("max_gradients", self.max_gradients, minimum=2 * n)
        return density

    def _finish(self, pipeline: Pipeline, target: Target | None, earlier: Posterior | None) -> Outcome:
        pipeline.load_state_dict(self._loaded)
        self._pipeline = pipeline
        try:
            problem = pipeline.run(self.verify, earlier)
            return with_derived(target, pipeline.posterior(converged=problem is None)), problem
        except KeyboardInterrupt as interrupt:
            so_far = with_derived(target, pipeline.posterior(converged=False))
            interrupt.posterior = so_far  # type: ignore[attr-defined]
            interrupt.args = interrupt.args or ("the work so far is in this exception's .posterior",)
            raise

    def state_dict(self) -> Mapping[str, Any]:
        return self._pipeline.state_dict() if self._pipeline else self._loaded

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._loaded = state

"""Fitting a linear model: SVGD in the training loop, and then the chains of `sample`."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from bayes_svgd._core.interrupts import interruptible
from bayes_svgd._core.particles import flatten, named_tensors
from bayes_svgd.estimators.fitting import Fit
from bayes_svgd.estimators.plan import FitPlan
from bayes_svgd.inference.chains.run import ChainRun
from bayes_svgd.inference.chains.saved_state import SavedState
from bayes_svgd.inference.convergence.causes import FaultyPotentialError
from bayes_svgd.inference.density import Density
from bayes_svgd.inference.monitor import Monitor
from bayes_svgd.inference.representatives import representatives
from bayes_svgd.inference.svgd.stopping import has_arrived
from bayes_svgd.models.linear.collapsed_posterior import CollapsedPosterior
from bayes_svgd.models.linear.table_posterior import TablePosterior
from bayes_svgd.training import TrainState
from bayes_svgd.training.phases import PhasedBatches

_SAME_POTENTIAL = 0.05  # nats; another number of threads rounds float32 sums differently


class LinearFit(Fit):
    """SVGD until the particles have arrived, and then the chains if the plan has draws.

    Attributes:
        parameters: after `run`, the model's parameters, with a row for each particle or draw.
    """

    def __init__(
        self, plan: FitPlan, model: TablePosterior | CollapsedPosterior, num_rows: int, seed: int
    ) -> None:
        numbers = torch.arange(num_rows)
        batches = PhasedBatches(numbers, numbers, plan.batch_size, plan.minibatch_steps, seed)
        super().__init__(plan, model, self._potential, batches, seed)
        self.num_rows = num_rows
        self.levels: list[float] = []  # the median potential at each step on all rows
        self._chains: ChainRun | None = None
        self._saved_chains: SavedState | None = None
        self._switch(plan.sampler)

    def _run_stages(self) -> bool | None:
        if not self.plan.draws:
            converged = super()._run_stages()
            self.parameters = self.model.centred(self.model.state_dict())
            return converged
        d = sum(tensor[0].numel() for tensor in self.model.parameters())
        self._train(self.plan.steps, until=lambda: has_arrived(self.optimizer, self.levels, d))
        self.parameters = self.model.centred(self.model.state_dict())
        if not has_arrived(self.optimizer, self.levels, d):
            return False
        self._svgd_steps = self.state.step
        with interruptible():
            self._run_chains()
        return self.faults is None

    def _run_chains(self) -> None:
        clock, density = time.perf_counter(), Density(self.model.at, self.model.state_dict(), None)

        def report(stage: str, x: Tensor) -> None:
            nonlocal clock
            monitor(stage, x)
            self.state.seconds += time.perf_counter() - clock
            if self._saving:
                self._saving.action(self._reached())
            clock = time.perf_counter()

        def shown(rows: Tensor) -> dict[str, Tensor]:
            return self.model.centred(named_tensors(density.constrain(rows)))

        self._chains = chains = ChainRun(density, self.plan.draws, self.seed, report)
        with torch.no_grad(), Monitor(density, self._progress, self.sampler) as monitor:
            starts = density.start
            if self.model.modes:  # twice, since the chains may take every other start
                starts = torch.cat([starts, flatten(self.model.modes).repeat_interleave(2, 0)])
            try:
                if self._saved_chains and _has_same_potential(self._saved_chains, density):
                    self.faults = chains.resume(self._saved_chains, starts)
                else:
                    self.faults = chains.run(density.start, starts)
            except FaultyPotentialError as error:
                self.faults = str(error).rstrip(".")
            if len(chains.record):
                count = min(self.plan.kept_draws, max(chains.record.values.numel(), self.plan.num_particles))
                # Collapsed, each row gives one draw of the weights, and the particles would give too few.
                particles = None if isinstance(self.model, CollapsedPosterior) else density.start
                if (rows := representatives(chains, particles, count, shown)) is not None:
                    self.parameters = shown(rows)
        self.state.seconds += time.perf_counter() - clock

    @property
    def gradient_evaluations(self) -> int:
        return self.state.gradient_evaluations + (self._chains.density.evaluations if self._chains else 0)

    def _reached(self) -> TrainState:
        """For a checkpoint, an iteration of the chains is one more step."""
        iterations = self._chains.iterations if self._chains else 0
        return dataclasses.replace(self.state, step=self.state.step + iterations)

    def _options(self, sampler: str) -> dict[str, Any]:
        return {"backend": "torch"} if sampler == "noisy" else {}  # too few steps to repay the fused path

    def _potential(self, rows: Tensor, _: Tensor, particles: Any = None) -> Tensor:
        is_whole = len(rows) == self.num_rows
        with interruptible():
            values = self.model.potential(None if is_whole else rows, particles)
        if is_whole and self.plan.draws:
            self.levels.append(float(values.detach().median()))
        return values

    def state_dict(self) -> dict[str, Any]:
        saved = (self._chains and self._chains.saved) or self._saved_chains
        own = {"settling": {"levels": self.levels}, "chains": saved and saved.state_dict(), "scanned": True}
        return super().state_dict() | own

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if isinstance(self.model, CollapsedPosterior) and "theta" in state["model"]:
            self.model.start_from(state["model"])  # release 0.1.0 moved the weights too
            return
        shapes = [
            {name: rows.shape for name, rows in each.items()}
            for each in (state["model"], self.model.state_dict())
        ]
        if "scanned" not in state and (self.model.modes or shapes[0] != shapes[1]):
            return  # up to release 0.2.0 the particles lacked narrow axes and remote modes: start afresh
        super().load_state_dict(state)
        # Release 0.1.0 kept no levels, which a few more steps supply.
        self.levels = state["settling"].get("levels", [])
        self._saved_chains = SavedState.from_state(state.get("chains"))

    def _load_batches(self, state: Mapping[str, Any]) -> None:
        # Release 0.1.0 did not merge equal rows, so its batches may not fit. Any others serve as well.
        try:
            super()._load_batches(state)
        except ValueError:
            if "chains" in state:
                raise


def _has_same_potential(saved: SavedState, density: Density) -> bool:
    """Chains that another release saved may have had other axes or another prior, and must start again."""
    return torch.allclose(density.in_double(saved.now.x)[0], saved.now.values, rtol=0, atol=_SAME_POTENTIAL)

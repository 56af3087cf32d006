"""Carrying out a plan: SVGD in the training loop and then, for a linear model, the chains of `sample`."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from bayes_svgd._core.particles import named_tensors
from bayes_svgd.estimators.plan import FitPlan
from bayes_svgd.inference.causes import FaultyPotentialError
from bayes_svgd.inference.chains.stage import ChainStage
from bayes_svgd.inference.density import Density
from bayes_svgd.inference.first_stage import has_arrived
from bayes_svgd.inference.monitor import Monitor
from bayes_svgd.inference.representatives import stand_ins
from bayes_svgd.kernels import RBF
from bayes_svgd.training import Callback, TrainState, run_loop
from bayes_svgd.training.checkpoint import Checkpoint
from bayes_svgd.training.phases import PhasedBatches
from bayes_svgd.training.samplers import new_sampler

_NETWORK_WARM_UP = 300  # steps; many more, and a learnt prior precision runs away
_NETWORK_LR = 0.01
_SCORED_ROWS = 2000
_LEAST_SCORED_STEPS, _SCORE_RISE = 300, 0.1  # nats a row


class Fit:
    """One run of a plan on `model`, whose particles it moves.

    Attributes:
        sampler: the name of the sampler at work, which began at step `began`.
        parameters: after `run`, the model's parameters, with a row for each particle or draw.
        faults: why the chains did not converge, if they ran and did not.
    """

    def __init__(self, plan: FitPlan, model: Any, inputs: Tensor, targets: Tensor, seed: int) -> None:
        self.plan, self.model, self.data, self.seed = plan, model, (inputs, targets), seed
        self.batches = PhasedBatches(inputs, targets, plan.batch_size, plan.minibatch_steps, seed)
        self.levels: list[float] = []  # a linear model's median potential at each step on all rows
        self.scores: list[float] = []  # a network's training log-likelihood, halfway and at the end
        self.faults: str | None = None
        self.state = TrainState()
        if plan.is_linear:
            # WhitenedSVGD keeps part of its start's shape, and the prior's tails are heavy.
            torch.nn.init.normal_(model.theta, 0, 0.1)
        # Langevin steps are slow to find a network's features, so SVGD with Adam goes first.
        self._warms_up = plan.sampler == "noisy" and not plan.is_linear
        self._switch("svgd" if self._warms_up else plan.sampler)

    def run(self, checkpoint: Checkpoint | None, progress: bool) -> bool | None:
        """Returns whether the particles converged, or None if nothing says either way."""
        resuming = checkpoint and checkpoint.resuming({"fit": self}, self.plan.steps)
        with resuming or nullcontext((self.state, None)) as (self.state, saving):
            self._callbacks, self._progress = [saving] if saving else [], progress
            return self._run_linear() if self.plan.draws else self._run_without_chains()

    def _run_linear(self) -> bool:
        d = sum(tensor[0].numel() for tensor in self.model.parameters())
        self._train(self.plan.steps, until=lambda: has_arrived(self.optimizer, self.levels, d))
        self.parameters = self._centred(dict(self.model.state_dict()))
        if not has_arrived(self.optimizer, self.levels, d):
            return False
        started = time.perf_counter()
        density = Density(lambda free: self._potential_at(free, *self.data), self.model.state_dict(), None)
        with torch.no_grad(), Monitor(density, self._progress, self.sampler) as monitor:

            def report(stage: str, x: Tensor) -> None:
                monitor(stage, x)
                for callback in self._callbacks:  # a checkpoint answers a signal here
                    callback.action(self.state)

            chains = ChainStage(density, self.plan.draws, self.seed, report)
            try:
                self.faults = chains.run(density.start, density.start)
            except FaultyPotentialError as error:
                self.faults = str(error).rstrip(".")

        def shown(rows: Tensor) -> dict[str, Tensor]:
            return self._centred(named_tensors(density.constrain(rows)))

        if len(chains.record):
            count = min(self.plan.kept_draws, max(chains.record.values.numel(), self.plan.num_particles))
            if (rows := stand_ins(chains, density.start, count, shown)) is not None:
                self.parameters = shown(rows)
        self.state.seconds += time.perf_counter() - started
        self.state.gradient_evaluations += density.evaluations
        return self.faults is None

    def _run_without_chains(self) -> bool | None:
        plan = self.plan
        if self._warms_up and self.sampler == "svgd":
            self._train(min(_NETWORK_WARM_UP, plan.steps // 2))
            self._switch("noisy")
        converged = None
        if self.sampler == "noisy":
            self._train((self.began + plan.steps) // 2, self._look_at_score)
            self._train(plan.steps, self._look_at_score)
            # A network never mixes, so all that can be seen is whether its fit was still improving.
            if (
                plan.steps - self.began < _LEAST_SCORED_STEPS
                or self.scores[-1] - self.scores[0] > _SCORE_RISE
            ):
                converged = False
        else:
            self._train(plan.steps, until=lambda: getattr(self.optimizer, "converged", False))
            converged = getattr(self.optimizer, "converged", None)
        self.parameters = dict(self.model.state_dict())
        return converged

    def _train(self, last_step: int, look: Any = None, until: Callable[[], bool] = lambda: False) -> None:
        run_loop(
            self._potential,
            self.optimizer,
            self.batches,
            last_step,
            callbacks=[Callback(look, {last_step}), *self._callbacks] if look else self._callbacks,
            state=self.state,
            until=until,
            progress=self._progress,
        )

    def _switch(self, sampler: str) -> None:
        self.sampler, self.began = sampler, self.state.step
        keywords: dict[str, Any] = {"seed": self.seed, "sync_seed": False}
        if sampler in ("svgd", "gb") and not self.plan.is_linear:
            keywords |= {"lr": _NETWORK_LR, "step_rule": "adam", "kernel": RBF("median_log")}
        if self.plan.lr is not None and sampler == self.plan.sampler:
            keywords["lr"] = self.plan.lr
        count = self.plan.num_particles
        sources = math.ceil(count / 4) if sampler == "gb" else min(count, 20)
        self.optimizer = new_sampler(
            sampler, self.model.parameters(), sources=sources, steps=self.plan.steps, **keywords
        )

    def _potential(self, inputs: Tensor, targets: Tensor, particles: Any = None) -> Tensor:
        if not self.plan.draws:
            return self.model.potential(inputs, targets, particles)
        values = self._potential_at(dict(self.model.named_parameters()), inputs, targets)
        if len(inputs) == len(self.data[0]):
            self.levels.append(float(values.detach().median()))
        return values

    def _potential_at(self, free: Any, inputs: Tensor, targets: Tensor) -> Tensor:
        """A linear model's potential at parameters given in the coordinates that move."""
        values = torch.func.functional_call(self.model, self._centred(free), inputs, {"targets": targets})
        theta = free["theta"]
        return values + (theta.shape[1] - 1) / 2 * theta[:, -1] if self.plan.non_centred else values

    def _centred(self, free: dict[str, Tensor]) -> dict[str, Tensor]:
        """(w, log alpha) from (w sqrt(alpha), log alpha), if the plan moves those."""
        if not self.plan.non_centred:
            return free
        scaled, log_alpha = free["theta"][:, :-1], free["theta"][:, -1:]
        return {**free, "theta": torch.cat([scaled * (-log_alpha / 2).exp(), log_alpha], 1)}

    def _look_at_score(self, state: TrainState) -> None:
        rows = slice(None, None, math.ceil(len(self.data[0]) / _SCORED_ROWS))
        self.scores.append(float(self.model.log_likelihood(*(part[rows] for part in self.data))))

    def state_dict(self) -> dict[str, Any]:
        return {
            "sampler": self.sampler,
            "began": self.began,
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "batches": self.batches.state_dict(),
            "settling": {"scores": self.scores, "levels": self.levels},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self._switch(state["sampler"])
        self.began = state["began"]
        self.optimizer.load_state_dict(state["optimizer"])
        self.batches.load_state_dict(state["batches"])
        # A checkpoint of release 0.1.0 has no levels, which a few more steps then supply.
        self.scores, self.levels = state["settling"]["scores"], state["settling"].get("levels", [])

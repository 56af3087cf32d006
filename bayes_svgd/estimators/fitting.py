"""Carrying out a plan: a first sampler and then, where that is not enough, NoisySVGD."""

import math
import time
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from bayes_svgd.estimators.plan import FitPlan
from bayes_svgd.estimators.settling import Settling
from bayes_svgd.inference.density import Density
from bayes_svgd.inference.verification import verify
from bayes_svgd.kernels import RBF
from bayes_svgd.training import Callback, TrainState, train
from bayes_svgd.training.checkpoint import Checkpoint
from bayes_svgd.training.phases import PhasedBatches
from bayes_svgd.training.samplers import new_sampler

_WHITENED_PATIENCE = 200  # steps, when NoisySVGD can take over
_PASSABLE_ERROR = 0.2  # NoisySVGD's own sampling error is nearly as large
_NETWORK_WARM_UP = 300  # steps; many more, and a learnt prior precision runs away
_NETWORK_LR = 0.01
_SCORED_ROWS = 2000


class Fit:
    """One run of a plan on `model`, whose particles it moves.

    Attributes:
        sampler: the name of the sampler at work, which began at step `began`.
    """

    def __init__(self, plan: FitPlan, model: Any, inputs: Tensor, targets: Tensor, seed: int) -> None:
        self.plan, self.model, self.data, self.seed = plan, model, (inputs, targets), seed
        self.batches = PhasedBatches(inputs, targets, plan.batch_size, plan.minibatch_steps, seed)
        self.settling = Settling()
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
            converged = self._run_samplers()
        if self.plan.non_centred:
            self.model.theta.data = _centred(self.model.theta.detach())
        return converged

    def _run_samplers(self) -> bool | None:
        plan = self.plan
        if self.sampler == "whitened":
            self._train(min(plan.steps, _WHITENED_PATIENCE) if plan.falls_back else plan.steps)
            can_go_on = plan.falls_back and self.state.step < plan.steps
            if not (plan.verified if self.optimizer.converged else can_go_on):
                return self.optimizer.converged
            passes, draws = self._verify()
            if passes or not can_go_on:
                return passes
            self.model.load_state_dict(draws)
            self._switch("noisy")
        elif self._warms_up and self.sampler == "svgd":
            self._train(min(_NETWORK_WARM_UP, plan.steps // 2))
            self._switch("noisy")

        if self.sampler != "noisy":
            self._train(plan.steps)
            return None
        if plan.is_linear:
            while not self.settling.has_mixed and self.state.step < plan.steps:
                self._train(min(self.settling.next_look(self.began), plan.steps), self._look_at_mixing)
            return self.settling.has_mixed
        self._train((self.began + plan.steps) // 2, self._look_at_score)
        self._train(plan.steps, self._look_at_score)
        return False if self.settling.is_improving(plan.steps - self.began) else None

    def _verify(self) -> tuple[bool, Any]:
        """Whether Markov chains started from the particles agree with them, and as many of their draws."""

        def counted(parameters: Any) -> Tensor:
            self.state.gradient_evaluations += len(parameters["theta"])
            return self._potential_at(parameters, *self.data)

        started = time.perf_counter()
        target = Density(counted, dict(self.model.named_parameters()), None)
        verdict = verify(target, target.start, torch.Generator().manual_seed(self.seed))
        self.state.seconds += time.perf_counter() - started
        return verdict.error < _PASSABLE_ERROR, target.constrain(verdict.restart)

    def _train(self, last_step: int, look: Any = None) -> None:
        train(
            self._potential,
            self.optimizer,
            self.batches,
            last_step,
            callbacks=[Callback(look, {last_step}), *self._callbacks] if look else self._callbacks,
            state=self.state,
            until_converged=True,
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
        if not self.plan.non_centred:
            return self.model.potential(inputs, targets, particles)
        return self._potential_at({"theta": self.model.theta}, inputs, targets)

    def _potential_at(self, parameters: Any, inputs: Tensor, targets: Tensor) -> Tensor:
        """A linear model's potential at `parameters`, given in the coordinates that move."""
        log_jacobian = 0.0
        if self.plan.non_centred:
            free = parameters["theta"]
            parameters = {**parameters, "theta": _centred(free)}
            log_jacobian = -(free.shape[1] - 1) / 2 * free[:, -1]
        return torch.func.functional_call(self.model, parameters, inputs, {"targets": targets}) - log_jacobian

    @torch.no_grad()
    def _look_at_mixing(self, state: TrainState) -> None:
        positions = torch.cat(list(self.model.parameters()), 1)
        self.settling.compare(state.step, positions, self._potential(*self.data))
        self.settling.has_mixed &= self.optimizer.warmed_up

    def _look_at_score(self, state: TrainState) -> None:
        rows = slice(None, None, math.ceil(len(self.data[0]) / _SCORED_ROWS))
        self.settling.scores.append(float(self.model.log_likelihood(*(part[rows] for part in self.data))))

    def state_dict(self) -> dict[str, Any]:
        return {
            "sampler": self.sampler,
            "began": self.began,
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "batches": self.batches.state_dict(),
            "settling": vars(self.settling),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self._switch(state["sampler"])
        self.began = state["began"]
        self.optimizer.load_state_dict(state["optimizer"])
        self.batches.load_state_dict(state["batches"])
        self.settling = Settling(**state["settling"])


def _centred(free: Tensor) -> Tensor:
    """(w, log alpha) from (w sqrt(alpha), log alpha)."""
    log_alpha = free[:, -1:]
    return torch.cat([free[:, :-1] * (-log_alpha / 2).exp(), log_alpha], 1)

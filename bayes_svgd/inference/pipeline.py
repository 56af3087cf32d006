"""The two stages of `sample` in turn, and the `Posterior` of however far they came."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from bayes_svgd.diagnostics.mixing import LEAST_LENGTH
from bayes_svgd.inference.chains.run import ChainRun
from bayes_svgd.inference.chains.saved_state import SavedState
from bayes_svgd.inference.chains.schedule import CHAINS
from bayes_svgd.inference.convergence.causes import (
    IMPROPER,
    UNDECLARED_BOUND,
    FaultyPotentialError,
    check_gradient,
    check_off_bounds,
    likely_causes,
)
from bayes_svgd.inference.convergence.nan_gradient import nan_gradient
from bayes_svgd.inference.convergence.verdict import Verdict
from bayes_svgd.inference.density import BudgetSpentError, Density
from bayes_svgd.inference.monitor import Monitor, StoppedError
from bayes_svgd.inference.posterior import Posterior
from bayes_svgd.inference.representatives import representatives
from bayes_svgd.inference.svgd.particle_run import ParticleRun, PinnedError
from bayes_svgd.inference.svgd.stopping import approach, run_noisy, run_whitened
from bayes_svgd.optim.whitened.cloud import DegenerateCloudError

DEFAULT_STEPS = {"whitened": 1500, "noisy": 10_000}
_GO_ON = "To go on, pass this result as init, with a higher max_gradients=."
_ADVICE = (
    "If it was far from passing, tighten vague priors, and remove any symmetry or any combination of "
    "parameters that the data leave open."
)


class Pipeline:
    def __init__(
        self, density: Density, method: str, steps: int | None, draws: int, seed: int, monitor: Monitor
    ) -> None:
        self.density, self.method, self.seed, self.monitor = density, method, seed, monitor
        self.steps = steps or DEFAULT_STEPS[method]
        self.svgd: ParticleRun | None = None
        self.starts = density.start
        self._saved: SavedState | None = None
        self.chains = ChainRun(density, max(draws, len(density.start)), seed, monitor)

    def run(self, with_chains: bool, earlier: Posterior | None) -> str | None:
        """Returns the text of the warning, or None if the run converged."""
        if earlier is not None and earlier.starts is not None:
            self.starts = self.density.unconstrain(earlier.starts)
        try:
            problem = self._with_chains(earlier) if with_chains else self._svgd_alone()
        except StoppedError:
            return "the callback stopped it."
        except BudgetSpentError:
            problem = (
                f"it needs more than max_gradients={self.density.budget}{self._faults_so_far()}. {_GO_ON}"
            )
        except FaultyPotentialError as error:
            problem = str(error)
        last = self.chains.chains.now if self.chains.chains else self.svgd
        if last and (mistake := nan_gradient(self.chains.density, last.values, bool(problem))):
            return mistake
        return problem and " ".join([problem, *(cause for cause in self._causes() if cause not in problem)])

    def posterior(self, converged: bool) -> Posterior:
        density, by_chain = self.density, self.chains.draws()
        particles = self._particles()
        details: dict[str, Any] = {
            "method": self.method,
            "history": self._history(),
            "gradient_evaluations": density.evaluations,
            "starts": None if converged else density.constrain(self.starts),
        }
        if by_chain is not None:
            draws = by_chain.flatten(0, 1)
            details |= {
                "draws": density.constrain(draws),
                "chains": len(by_chain),
                "divergences": self.chains.record.divergences,
            }
            rows = representatives(
                self.chains, particles if self.svgd else None, len(particles), density.constrain
            )
            if rows is not None:
                particles, details["particles_from"] = rows, "draws"
        elif self.chains.chains is not None:
            # Stopped in the warm-up: where the chains have got to is the best start for another call.
            details |= {"draws": density.constrain(self.chains.chains.now.x.to(particles)), "chains": CHAINS}
        return Posterior(density.constrain(particles), converged, **details)

    def state_dict(self) -> dict[str, Any]:
        """Only the chains': a resumed run repeats the few steps of SVGD."""
        saved = self.chains.saved or self._saved
        return {"chains": saved and saved.state_dict()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._saved = SavedState.from_state(state.get("chains"))

    def _particles(self) -> Tensor:
        return self.svgd.x if self.svgd else self.density.start

    def _history(self) -> dict[str, list[float]] | None:
        return self.svgd.history if self.svgd else None

    def _with_chains(self, earlier: Posterior | None) -> str | None:
        faults = self._run_chains(earlier)
        if not len(self.chains.record):
            return faults  # SVGD's
        check_off_bounds(self.density, self.chains.record.x.flatten(0, 1))
        return faults and f"after {self.density.evaluations:,} gradients, {faults}. {_GO_ON} {_ADVICE}"

    def _run_chains(self, earlier: Posterior | None) -> str | None:
        if earlier is not None and earlier.chains:
            draws = self.density.unconstrain(earlier.draws).unflatten(0, (earlier.chains, -1))
            return self.chains.go_on(draws, self.starts[:0] if earlier.starts is None else self.starts)
        run = self._start_svgd()
        try:
            if problem := approach(run, self.method, self.seed):
                return problem
        except (PinnedError, DegenerateCloudError) as error:
            # The chains need neither a full cloud nor room on all sides.
            if run.steps == 0 and isinstance(error, DegenerateCloudError):
                raise
        starts = torch.cat([self.starts, run.x[::4]])
        return self.chains.resume(self._saved, starts) if self._saved else self.chains.run(run.x, starts)

    def _svgd_alone(self) -> str | None:
        run = self._start_svgd()
        try:
            problem = run_whitened(run) if self.method == "whitened" else run_noisy(run, self.seed)
        except PinnedError:
            return f"the particles were stuck after {run.steps} steps. {UNDECLARED_BOUND}"
        except DegenerateCloudError:
            if run.steps == 0:
                raise
            return f"the particles flattened into a plane. {IMPROPER}"
        check_gradient(self.density, run.x, run.values)
        return problem

    def _start_svgd(self) -> ParticleRun:
        self.svgd = ParticleRun(self.density, self.steps, lambda x: self.monitor("svgd", x))
        return self.svgd

    def _faults_so_far(self) -> str:
        """Retried trajectories can spend the budget in the middle of a block."""
        record = self.chains.record
        faults = Verdict.of(record, self.density).faults if len(record) >= LEAST_LENGTH else []
        return f": so far, {'; '.join(faults)}" if faults else ""

    def _causes(self) -> list[str]:
        if self.chains.chains is not None:
            now = self.chains.chains.now
            return likely_causes(self.density, now.x, now.values, now.gradients, self.chains.iterations >= 50)
        if (run := self.svgd) is None:
            return []
        return likely_causes(self.density, run.x, run.values, run.gradients, run.steps >= 50)

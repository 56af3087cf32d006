"""The update that SVGD, GB-SVGD and VP-SVGD share: x <- x - step_rule(phi(x))."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bayes_svgd._core.arguments import check_count, one_of
from bayes_svgd.kernels import RBF, Kernel
from bayes_svgd.kernels.bandwidth import smallest_sq_dist
from bayes_svgd.kernels.distances import compute_dtype
from bayes_svgd.optim import checks
from bayes_svgd.optim.base import CHECKED_STEPS, Moving, Sampler
from bayes_svgd.optim.batches import RandomRows
from bayes_svgd.optim.step_rules import STEP_RULES, subtract
from bayes_svgd.stein import fused, torch_path
from bayes_svgd.stein.sources import Sources, common_dtype, flatten, row_width, unflatten

if TYPE_CHECKING:
    from bayes_svgd.optim.shortcut import Shortcut
    from bayes_svgd.stein.fused.engine import Engine


class SteinSampler(Sampler):
    """Moves particles along phi(x) = (1/K) sum over sources y of [k(x, y) grad F(y) - grad_y k(x, y)].

    Args:
        kernel: by default `RBF()`, with the median bandwidth.
        step_rule: `"adagrad_momentum"`, `"adam"` or `"sgd"`.
        backend: `"fused"` (CPU, float32 or float64, built-in kernels), `"torch"` (anything), or `"auto"`
            for the first of them that applies.
        **options: those of `Sampler`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.05,
        *,
        kernel: Kernel | None = None,
        step_rule: str = "adagrad_momentum",
        backend: str = "auto",
        **options: Any,
    ) -> None:
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be a Kernel instance, such as RBF() or Laplace(1.0); got {kernel!r}."
            )
        self.kernel = RBF() if kernel is None else kernel
        self._step_rule = one_of("step_rule", step_rule, STEP_RULES)
        self._backend = one_of("backend", backend, ("auto", "torch", "fused"))
        self._engine: Engine | None = None
        self._shortcut: Shortcut | None = None
        super().__init__(params, lr, **options)
        tensors, h = self._tensors(), self.kernel.bandwidth
        dtype = common_dtype(tensors)
        if isinstance(h, float) and (h if self.kernel.squared_bandwidth else h * h) < smallest_sq_dist(dtype):
            raise ValueError(f"bandwidth {h!r} is too small for {dtype}. Rescale the parameters.")
        if self._uses_fused_path(tensors):
            # Now rather than in the first step, which may be timed or have other ranks waiting for it.
            fused.load(tensors[0].dtype, sum(map(row_width, tensors)) > fused.WIDE_COLUMNS)

    def _draw_sources_at_random(self, batch_size: int, replacement: bool) -> None:
        """Switch from all particles to `batch_size` random ones. Call it while constructing."""
        size = check_count("batch_size", batch_size)
        if size > self._num_rows and not replacement:
            raise ValueError(
                f"batch_size is {size}, but there are only {self._num_rows} particles. It counts particles, "
                f"not data rows: choose at most {self._num_rows}."
            )
        self._schedule = RandomRows(self._num_rows, size, bool(replacement), self._stream_seed("batches"))

    def _warn_if_no_median(self, batch_size: int) -> None:
        if batch_size == 1 and self._num_rows > 1 and isinstance(self.kernel.bandwidth, str):
            warnings.warn(
                "With batch_size=1 there is no pair of sources to take a median from, so the bandwidth is 1 "
                "whatever the target's scale. Give the kernel a number, or use batch_size >= 2.",
                stacklevel=3,
            )

    def _settings(self) -> dict[str, Any]:
        kernel = f"{type(self.kernel).__name__}({self.kernel.bandwidth!r})"
        settings = {**super()._settings(), "kernel": kernel, "step_rule": self._step_rule}
        if isinstance(self._schedule, RandomRows):
            settings.update(batch_size=self._schedule.size, replacement=self._schedule.replacement)
        return settings

    def _first_moving_row(self) -> int:
        return 0

    def _take_step(self) -> None:
        if (
            self._shortcut
            and self._steps_taken != self._output_step
            and self._shortcut.take(
                self.param_groups, self.state, self.kernel, self._schedule, self._first_moving_row()
            )
        ):
            self._finish_step()
        else:
            self._shortcut = None
            super()._take_step()

    def _move(self, moving: Moving, sources: Sources) -> None:
        rule, first_row = STEP_RULES[self._step_rule], self._first_moving_row()
        tensors = [tensor for tensor, _ in moving]
        states = [self._rule_state(tensor) for tensor in tensors]
        is_fused = self._uses_fused_path(tensors)
        if is_fused:
            updates = [
                fused.Update(state.get("mean"), state.get("square"), rule.coefficients(lr, state["step"] + 1))
                for (_, lr), state in zip(moving, states, strict=True)
            ]
            self._run_fused(tensors, sources, updates, first_row)
        else:
            rows = slice(first_row, None)
            directions = self._torch_direction(tensors, sources, rows)
            for (tensor, lr), state, phi in zip(moving, states, directions, strict=True):
                subtract(tensor, rule.move(phi.to(compute_dtype(tensor.dtype)), state, lr, rows), state, rows)
        for tensor, state in zip(tensors, states, strict=True):
            state["step"] += 1
            self.state[tensor] = state
        if is_fused and self._engine and self._engine.repeatable and self._steps_taken >= CHECKED_STEPS:
            from bayes_svgd.optim.shortcut import Shortcut

            self._shortcut = Shortcut(*self._engine.repeatable, tensors, states, rule, self.kernel)

    def _direction(self, tensors: Sequence[Tensor], sources: Sources) -> list[Tensor]:
        """Check the sources and return phi, one tensor each, for samplers with an update of their own."""
        if not self._uses_fused_path(tensors):
            return self._torch_direction(tensors, sources, slice(None))
        directions = [tensor.new_zeros(tensor.shape) for tensor in tensors]
        self._run_fused(tensors, sources, [fused.Update.direction_into(phi) for phi in directions], 0)
        return directions

    def _rule_state(self, tensor: Tensor) -> dict[str, Any]:
        """The tensor's state; a new one is stored only once the step has succeeded."""
        rule, state = STEP_RULES[self._step_rule], self.state.get(tensor, {})
        if "step" not in state:
            return {**state, **rule.new_state(tensor)}
        dtype = compute_dtype(tensor.dtype)
        for name in rule.buffers:
            if state[name].shape != tensor.shape:
                raise ValueError(
                    f"A parameter has shape {list(tensor.shape)}, but its step rule's state has "
                    f"{list(state[name].shape)}. Build a new sampler after resizing a parameter."
                )
            # The model may have been moved or cast since the last step.
            if state[name].dtype != dtype or state[name].device != tensor.device:
                state[name] = state[name].to(tensor.device, dtype)
        return state

    def _uses_fused_path(self, tensors: Sequence[Tensor]) -> bool:
        if self._backend == "torch":
            return False
        obstacle = fused.obstacle(tensors, self.kernel)
        if obstacle and self._backend == "fused":
            raise ValueError(f"backend='fused' {obstacle}. Use backend='auto' or 'torch'.")
        return not obstacle

    def _torch_direction(self, tensors: Sequence[Tensor], sources: Sources, rows: slice) -> list[Tensor]:
        with torch.no_grad(), torch.autocast(tensors[0].device.type, enabled=False):
            positions, gradients = sources.matrices()
            self._check_sources(positions, gradients)
            h = self.kernel.bandwidth_for(positions, self._num_rows - self._first_output_row)
            weights = torch.from_numpy(sources.weights).to(positions.dtype).to(positions.device)
            x = flatten(tensors, rows).to(positions.dtype)
            phi = torch_path.direction(x, positions, gradients, weights, self.kernel, h)
            if self._check_finite and not fused.is_built_in(self.kernel) and not phi.isfinite().all():
                raise checks.NonFiniteError(
                    f"{self.kernel!r} gave a non-finite value or slope. The step was not taken and nothing "
                    "changed. Check the kernel at r = 0 and at large r."
                )
        return unflatten(phi, tensors)

    def _run_fused(
        self, tensors: Sequence[Tensor], sources: Sources, updates: Sequence[fused.Update], first_row: int
    ) -> None:
        if self._engine is None:
            draws = self._schedule.size if isinstance(self._schedule, RandomRows) else 0
            self._engine = fused.new_engine(
                self._num_rows - self._first_output_row, min(draws, self._num_rows)
            )
        limit = checks.magnitude_limit(tensors[0].dtype) if self._check_finite else None
        if not self._engine.step(tensors, sources, updates, first_row, self.kernel, limit):
            self._check_sources(*sources.matrices())
            raise AssertionError("The fused path refused sources that passed the check.")

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_engine": None, "_shortcut": None}

"""The update that SVGD, GB-SVGD and VP-SVGD share: x <- x - step_rule(phi(x))."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from bayes_svgd._core.arguments import check_count, one_of
from bayes_svgd.kernels import RBF, Kernel
from bayes_svgd.kernels.bandwidth import smallest_sq_dist
from bayes_svgd.kernels.distances import compute_dtype
from bayes_svgd.optim.base import CHECKED_STEPS, Moving, Sampler
from bayes_svgd.optim.batches import RandomRows
from bayes_svgd.optim.mover import Check, Mover, uses_fused_path
from bayes_svgd.optim.step_rules import STEP_RULES
from bayes_svgd.optim.tape import Segment, Tape
from bayes_svgd.optim.transport import Transport, kernel_identity
from bayes_svgd.stein.sources import Sources, common_dtype

if TYPE_CHECKING:
    from bayes_svgd.optim.shortcut import Shortcut

Anneal = Callable[[int], float] | None


class SteinSampler(Sampler):
    """Moves particles along phi(x) = (1/K) sum over sources y of [k(x, y) grad F(y) - grad_y k(x, y)].

    Args:
        kernel: by default `RBF()`, with the median bandwidth.
        step_rule: `"adagrad_momentum"`, `"adam"` or `"sgd"`.
        backend: `"fused"` (CPU, float32 or float64, built-in kernels), `"torch"` (anything), or `"auto"`
            for the first of them that applies.
        anneal: from the number of steps taken so far to a factor on grad F.
        record: keep what `transport` needs.
        **options: those of `Sampler`.
    """

    # What a sampler pickled by release 0.1.0 lacks.
    _anneal: Anneal = None
    _tape: Tape | None = None
    _mover: Mover | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.05,
        *,
        kernel: Kernel | None = None,
        step_rule: str = "adagrad_momentum",
        backend: str = "auto",
        anneal: Anneal = None,
        record: bool = False,
        **options: Any,
    ) -> None:
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be a Kernel instance, such as RBF() or Laplace(1.0); got {kernel!r}."
            )
        if anneal is not None and not callable(anneal):
            raise TypeError(
                "anneal must be a function of the step, such as lambda step: min(1.0, step / 500); "
                f"got {anneal!r}."
            )
        self._anneal, self._tape = anneal, Tape() if record else None
        self.kernel = RBF() if kernel is None else kernel
        self._step_rule = one_of("step_rule", step_rule, STEP_RULES)
        self._backend = one_of("backend", backend, ("auto", "torch", "fused"))
        self._shortcut: Shortcut | None = None
        super().__init__(params, lr, **options)
        tensors, h = self._tensors(), self.kernel.bandwidth
        dtype = common_dtype(tensors)
        if isinstance(h, float) and (h if self.kernel.squared_bandwidth else h * h) < smallest_sq_dist(dtype):
            raise ValueError(f"bandwidth {h!r} is too small for {dtype}. Rescale the parameters.")
        # Loads it now rather than in the first step, which may be timed or have other ranks waiting for it.
        uses_fused_path(self._backend, tensors, self.kernel)

    def transport(self) -> Transport:
        """The run so far, as a map from any starting rows to draws. It needs `record=True`.

        It takes the run's own starting rows to `particles()`, unless something else has moved them.
        """
        if self._tape is None:
            raise ValueError(
                "This sampler kept no record. Build an SVGD, GBSVGD or VPSVGD with record=True, and run it."
            )
        self._require_recorded_kernel(self._tape)
        tape = self._tape.head(len(self._tape) if self._output_step is None else self._output_step)
        return Transport(tape, copy.copy(self.kernel), self._step_rule, self._backend, self._tensors())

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
        # None when off, as in a state of version 1, which names none of them.
        switches = (self.kernel.per_coordinate, self._anneal is not None, self._tape is not None)
        names = ("per_coordinate", "anneal", "record")
        settings |= {name: is_on or None for name, is_on in zip(names, switches, strict=True)}
        if isinstance(self._schedule, RandomRows):
            settings.update(batch_size=self._schedule.size, replacement=self._schedule.replacement)
        return settings

    @property
    def _spent_rows_per_step(self) -> int:
        """Leading rows that stop moving with each step."""
        return 0

    def _first_moving_row(self) -> int:
        return (self._steps_taken + 1) * self._spent_rows_per_step

    @property
    def _most_sources(self) -> int:
        return min(getattr(self._schedule, "size", self._num_rows), self._num_rows)

    def _gain(self, step: int) -> float:
        gain = 1.0 if self._anneal is None else float(self._anneal(step))
        if not 0 <= gain < math.inf:
            raise ValueError(f"anneal({step}) gave {gain}. It must be finite and not negative, and end at 1.")
        return gain

    def _reserve(self, steps: int) -> None:
        if self._tape is not None:
            self._tape.require_room(self._tensors(), self._most_sources, steps)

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
        rule, mover, tape = STEP_RULES[self._step_rule], self._own_mover(), self._tape
        tensors = [tensor for tensor, _ in moving]
        states = [self._rule_state(tensor) for tensor in tensors]
        if self._anneal is not None or tape is not None:
            sources = sources.gathered(self._gain(self._steps_taken))
        if tape is not None:
            self._open_segment(tape, tensors)
            tape.write(sources, [lr for _, lr in moving])
        h = mover.move(
            moving, states, sources, self.kernel, rule, first_row=self._first_moving_row(), check=self._check
        )
        if tape is not None:
            tape.confirm(h)
        self.state.update(zip(tensors, states, strict=True))
        if mover.engine and mover.engine.repeatable and self._steps_taken >= CHECKED_STEPS:
            from bayes_svgd.optim.shortcut import Shortcut

            self._shortcut = Shortcut(*mover.engine.repeatable, tensors, states, rule, self.kernel)

    def _direction(self, tensors: Sequence[Tensor], sources: Sources) -> list[Tensor]:
        """Check the sources and return phi, one tensor each, for samplers with an update of their own."""
        return self._own_mover().direction(tensors, sources, self.kernel, self._check)

    @property
    def _check(self) -> Check:
        return self._check_sources if self._check_finite else None

    def _own_mover(self) -> Mover:
        if self._mover is None:
            draws = self._most_sources if isinstance(self._schedule, RandomRows) else 0
            self._mover = Mover(self._backend, self._num_rows - self._first_output_row, draws)
        return self._mover

    def _open_segment(self, tape: Tape, tensors: Sequence[Tensor]) -> Segment:
        self._require_recorded_kernel(tape)
        tape.kernel, chosen = kernel_identity(self.kernel), set(map(id, tensors))
        moving = [number for number, tensor in enumerate(self._tensors()) if id(tensor) in chosen]
        return tape.open(moving, tensors, self._most_sources, self.kernel.per_coordinate)

    def _require_recorded_kernel(self, tape: Tape) -> None:
        if tape.kernel not in (None, kernel_identity(self.kernel)):
            raise ValueError(
                f"The record is of a run with the kernel {tape.kernel}, and the sampler now has "
                f"{self.kernel!r}. With record=True only the bandwidth may change: put the kernel back."
            )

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

    def _save(self) -> dict[str, Any]:
        saved = super()._save()
        if self._tape is not None:
            saved["sampler"]["record"] = self._tape.state_dict()
        return saved

    def _load(self, state_dict: dict[str, Any]) -> None:
        super()._load(state_dict)
        if self._tape is not None:
            self._tape = Tape.from_state_dict(state_dict["sampler"]["record"])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_mover": None, "_shortcut": None}

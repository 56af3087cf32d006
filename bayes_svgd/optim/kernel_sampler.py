"""What the samplers that follow the Stein direction phi share: a kernel, a backend and sources."""

from typing import Any

from torch.optim.optimizer import ParamsT

from bayes_svgd._core.arguments import one_of
from bayes_svgd.kernels import RBF, Kernel
from bayes_svgd.kernels.bandwidth import smallest_sq_dist
from bayes_svgd.optim.base import Sampler
from bayes_svgd.optim.batches import RandomRows
from bayes_svgd.optim.checks import batch_of_particles
from bayes_svgd.optim.step_rules import STEP_RULES
from bayes_svgd.optim.update import Check, Updater, uses_fused_path
from bayes_svgd.stein.sources import common_dtype


class KernelSampler(Sampler):
    """A sampler that uses phi(x) = (1/K) sum over sources y of [k(x, y) grad F(y) - grad_y k(x, y)].

    Args:
        kernel: by default `RBF()`, with the median bandwidth.
        step_rule: `"adagrad_momentum"`, `"adam"` or `"sgd"`.
        backend: `"fused"` (CPU, float32 or float64, built-in kernels), `"torch"` (anything), or `"auto"`
            for the first of them that applies.
        **options: those of `Sampler`.
    """

    _updater: Updater | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float,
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
        super().__init__(params, lr, **options)
        tensors, h = self._tensors(), self.kernel.bandwidth
        dtype = common_dtype(tensors)
        if isinstance(h, float) and (h if self.kernel.squared_bandwidth else h * h) < smallest_sq_dist(dtype):
            raise ValueError(f"bandwidth {h!r} is too small for {dtype}. Rescale the parameters.")
        # Loads it now rather than in the first step, which may be timed or have other ranks waiting for it.
        uses_fused_path(self._backend, tensors, self.kernel)

    def _draw_sources_at_random(self, batch_size: int, replacement: bool) -> None:
        """Switch from all particles to `batch_size` random ones. Call it while constructing."""
        size = batch_of_particles(batch_size, self._num_rows, replacement)
        self._schedule = RandomRows(self._num_rows, size, bool(replacement), self._stream_seed("batches"))

    def _settings(self) -> dict[str, Any]:
        settings = {
            **super()._settings(),
            "kernel": f"{type(self.kernel).__name__}({self.kernel.bandwidth!r})",
            "step_rule": self._step_rule,
            "per_coordinate": self.kernel.per_coordinate or None,  # a state of version 1 does not name it
        }
        if isinstance(self._schedule, RandomRows):
            settings.update(batch_size=self._schedule.size, replacement=self._schedule.replacement)
        return settings

    @property
    def _check(self) -> Check:
        return self._check_sources if self._check_finite else None

    def _own_updater(self) -> Updater:
        if self._updater is None:
            draws = self.max_sources if isinstance(self._schedule, RandomRows) else 0
            self._updater = Updater(self._backend, self._num_rows - self._first_output_row, draws)
        return self._updater

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_updater": None}

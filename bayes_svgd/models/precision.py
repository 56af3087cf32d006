"""The precision of a Gaussian: fixed, or learnt with one value a particle."""

import math

from torch import Tensor, nn

from bayes_svgd._core.arguments import check_positive
from bayes_svgd.models.selection import Selection, at_least_float32, take


class Precision(nn.Module):
    """tau = 1 / sd^2, or with `sd=None` tau ~ Gamma(shape, rate), sampled as log tau."""

    log_value: nn.Parameter | None

    def __init__(self, sd: float | None, shape: float, rate: float, initial_sd: float) -> None:
        super().__init__()
        self.learnt = sd is None
        self.shape = check_positive("shape", shape)
        self.rate = check_positive("rate", rate)
        self.start = (
            check_positive("initial_sd", initial_sd) if sd is None else check_positive("sd", sd)
        ) ** -2
        self.register_parameter("log_value", None)

    def allocate(self, num_particles: int, like: Tensor, count: int = 1) -> None:
        """A particle gets `count` independent precisions."""
        if self.learnt:
            # Scattered, because a whitened sampler needs spread in every coordinate.
            self.log_value = nn.Parameter(
                math.log(self.start) + 0.1 * like.new_empty(num_particles, count).normal_()
            )

    def log(self, particles: Selection, like: Tensor) -> Tensor:
        """log tau, `[m]` or for several `[m, count]`, where m = len(like)."""
        if not self.learnt:
            return like.new_full((len(like),), math.log(self.start))
        if self.log_value is None:
            raise RuntimeError(
                "A learnt precision has no particles until a model owns it. Pass this prior or likelihood "
                "to ParticleModule and use the model's copy (model.prior, model.likelihood), or give it sd=."
            )
        return at_least_float32(take(self.log_value, particles)).squeeze(1)

    def potential(self, log_precision: Tensor) -> Tensor:
        """-log density of log tau: rate tau - shape log tau, Jacobian included."""
        return self.rate * log_precision.exp() - self.shape * log_precision

    def extra_repr(self) -> str:
        if self.learnt:
            return f"Gamma(shape={self.shape:g}, rate={self.rate:g})"
        return f"sd={self.start**-0.5:g}"

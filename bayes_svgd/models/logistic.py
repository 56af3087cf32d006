"""Bayesian logistic regression, binary and multiclass (Liu & Wang, 2016, section 5)."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ._blocked import blocked_sum
from ._checks import check_count, check_labels, check_positive
from ._particles import at_least_float32, take
from .base import ParticleModel
from .likelihoods import BernoulliLikelihood, CategoricalLikelihood, Likelihood

_LOGITS_PER_BLOCK = 2**18


class _LinearClassifier(ParticleModel):
    """w ~ N(0, I / alpha), alpha ~ Gamma(shape, rate). A particle is one row of `theta`: (w, log alpha)."""

    def __init__(
        self,
        in_features: int,
        num_logits: int,
        num_particles: int,
        num_data: int,
        likelihood: Likelihood,
        prior_shape: float,
        prior_rate: float,
    ) -> None:
        super().__init__(num_particles, check_count("num_data", num_data), likelihood)
        self.in_features = check_count("in_features", in_features)
        self.prior_shape = check_positive("prior_shape", prior_shape)
        self.prior_rate = check_positive("prior_rate", prior_rate)
        self._num_logits = num_logits
        self._num_coefficients = num_logits * (self.in_features + 1)
        # One tensor: a step then indexes, differentiates and moves a single array.
        self.theta = nn.Parameter(torch.empty(self.num_particles, self._num_coefficients + 1))
        self.reset_parameters()
        self.mark_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw every particle from the prior, as Liu & Wang do."""
        prior = torch.distributions.Gamma(self.prior_shape, self.prior_rate)
        # A vague Gamma puts most of its mass where float32 has no numbers left.
        alpha = prior.sample((self.num_particles, 1)).clamp_min(1e-2).to(self.theta)
        self.theta.normal_().div_(alpha.sqrt())
        self.theta[:, -1:] = alpha.log()

    @property
    def log_alpha(self) -> Tensor:
        """The log precision of the prior, `[n]`."""
        return self.theta[:, -1]

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, num_particles={self.num_particles}, num_data={self.num_data}"

    def _linear(self, coefficients: Tensor, inputs: Tensor) -> Tensor:
        """Logits from coefficients `[m, num_coefficients]`."""
        raise NotImplementedError

    def _log_likelihood_sum(self, coefficients: Tensor, inputs: Tensor, labels: Tensor) -> Tensor:
        raise NotImplementedError

    def _outputs(self, inputs: Tensor, particles: slice | Tensor | None) -> Tensor:
        return self._linear(take(self.theta, particles)[:, :-1], self._checked(inputs))

    def _potential(self, inputs: Tensor, targets: Tensor, particles: slice | Tensor | None) -> Tensor:
        scale = self._minibatch_scale(targets)
        inputs = self._checked(inputs)
        labels = targets.squeeze(1) if targets.dim() == 2 else targets
        if labels.shape != inputs.shape[:1]:
            raise ValueError(
                f"targets must have shape [{len(inputs)}], one label a row; got {list(targets.shape)}."
            )
        check_labels(labels, max(2, self._num_logits))
        coefficients, log_alpha = take(self.theta, particles).split_with_sizes([self._num_coefficients, 1], 1)
        fit = blocked_sum(self._log_likelihood_sum, coefficients, inputs, labels, self._default_block_rows())
        # alpha (rate + |w|^2 / 2) - (shape + D / 2) log alpha, with the Jacobian of alpha -> log alpha.
        coefficients, log_alpha = at_least_float32(coefficients), at_least_float32(log_alpha).squeeze(1)
        energy = log_alpha.exp() * ((coefficients * coefficients).sum(1) + 2 * self.prior_rate)
        power = self.prior_shape + self._num_coefficients / 2
        return (log_alpha * -power).add(energy, alpha=0.5).add(fit, alpha=-scale)

    def _default_block_rows(self) -> int:
        return max(512, math.ceil(_LOGITS_PER_BLOCK / (self.num_particles * self._num_logits)))

    def _checked(self, inputs: Tensor) -> Tensor:
        if not isinstance(inputs, Tensor):
            raise TypeError(f"inputs must be a tensor, got {type(inputs).__name__}. Use torch.as_tensor.")
        if inputs.dim() != 2 or inputs.shape[1] != self.in_features:
            raise ValueError(
                f"inputs must have shape [rows, {self.in_features}], got {list(inputs.shape)}. "
                "The model adds the intercept itself."
            )
        return inputs


class BayesianLogisticRegression(_LinearClassifier):
    """y ~ Bernoulli(sigmoid(w . [x, 1])), w ~ N(0, I / alpha), alpha ~ Gamma(shape 1, rate 0.01).

    The one parameter, `theta`, is `[n, in_features + 2]`: weights, intercept, log alpha. Inputs are
    `[rows, in_features]`, targets 0 or 1, and `model(inputs)` gives logits `[n, rows]`.
    """

    def __init__(
        self,
        in_features: int,
        num_particles: int,
        num_data: int,
        *,
        prior_shape: float = 1.0,
        prior_rate: float = 0.01,
    ) -> None:
        super().__init__(
            in_features, 1, num_particles, num_data, BernoulliLikelihood(), prior_shape, prior_rate
        )

    @property
    def weight(self) -> Tensor:
        """A view of `theta`, `[n, in_features]`."""
        return self.theta[:, :-2]

    @property
    def bias(self) -> Tensor:
        """A view of `theta`, `[n]`."""
        return self.theta[:, -2]

    def _linear(self, coefficients: Tensor, inputs: Tensor) -> Tensor:
        return coefficients @ _with_intercept(inputs, coefficients.dtype).T

    def _log_likelihood_sum(self, coefficients: Tensor, inputs: Tensor, labels: Tensor) -> Tensor:
        # The labels' signs go into the data, where autograd does not have to follow them.
        signs = labels.to(coefficients.dtype).unsqueeze(1) * 2 - 1
        margins = coefficients @ _with_intercept(inputs, coefficients.dtype).mul_(signs).T
        return F.logsigmoid(at_least_float32(margins)).sum(1)


class BayesianSoftmaxRegression(_LinearClassifier):
    """Multiclass logistic regression: y ~ Categorical(softmax(W [x, 1])), under the binary model's prior.

    The one parameter, `theta`, is `[n, num_classes (in_features + 1) + 1]`: each class's weights and
    intercept in turn, then log alpha. `model(inputs)` gives logits `[n, rows, num_classes]`.
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_particles: int,
        num_data: int,
        *,
        prior_shape: float = 1.0,
        prior_rate: float = 0.01,
    ) -> None:
        classes = check_count("num_classes", num_classes, minimum=2)
        likelihood = CategoricalLikelihood()
        super().__init__(in_features, classes, num_particles, num_data, likelihood, prior_shape, prior_rate)
        self.num_classes = classes

    @property
    def weight(self) -> Tensor:
        """A view of `theta`, `[n, num_classes, in_features]`."""
        return self._by_class(self.theta[:, :-1])[..., :-1]

    @property
    def bias(self) -> Tensor:
        """A view of `theta`, `[n, num_classes]`."""
        return self._by_class(self.theta[:, :-1])[..., -1]

    def _by_class(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(1, (self.num_classes, self.in_features + 1))

    def _linear(self, coefficients: Tensor, inputs: Tensor) -> Tensor:
        weights = self._by_class(coefficients).contiguous()
        return (weights @ _with_intercept(inputs, coefficients.dtype).T).mT

    def _log_likelihood_sum(self, coefficients: Tensor, inputs: Tensor, labels: Tensor) -> Tensor:
        # With the rows innermost, softmax vectorises however few the classes are.
        log_probs = at_least_float32(self._linear(coefficients, inputs).mT).log_softmax(1)
        return log_probs.gather(1, labels.long().expand(len(coefficients), 1, -1)).sum((1, 2))


def _with_intercept(inputs: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.constant_pad_nd(inputs.to(dtype), (0, 1), 1.0)

"""Likelihoods: how a target is distributed around one particle's output."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bayes_svgd.models.checks import check_labels, check_shape
from bayes_svgd.models.precision import Precision
from bayes_svgd.models.prediction import Prediction, summarise_classes, summarise_gaussians
from bayes_svgd.models.selection import Selection


class Likelihood(nn.Module):
    """Base class. A subclass needs only `log_prob`; the model scales the minibatch to the data set."""

    def forward(
        self, outputs: Tensor, targets: Tensor, particles: Selection = None, **given: Tensor
    ) -> Tensor:
        """`log_prob`, with its shape checked."""
        log_probs = self.log_prob(outputs, targets, particles, **given)
        check_shape(self, "log_prob", log_probs, (outputs.shape[0], targets.shape[0]))
        return log_probs

    def log_prob(self, outputs: Tensor, targets: Tensor, particles: Selection = None) -> Tensor:
        """log p(target | output), `[m, rows]`, from outputs `[m, rows, ...]` and targets `[rows, ...]`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(outputs, targets, particles).")

    def summarise(self, outputs: Tensor, level: float, particles: Selection = None) -> Prediction:
        """The predictive distribution, with central intervals of probability `level`."""
        raise NotImplementedError(f"{type(self).__name__} must define summarise() for predict() to work.")

    def cdf(self, outputs: Tensor, targets: Tensor, particles: Selection = None) -> Tensor:
        """P(y <= target | output), shaped as `outputs`."""
        raise NotImplementedError(f"{type(self).__name__} has no cdf(), which predict_cdf() needs.")

    def allocate(self, num_particles: int, like: Tensor) -> None:
        """Create the likelihood's own parameters, `[num_particles, ...]`, in the dtype of `like`."""

    def hyperprior(self, particles: Selection = None) -> Tensor | float:
        """-log prior density of the likelihood's own parameters, `[m]`."""
        return 0.0


class GaussianLikelihood(Likelihood):
    """y ~ N(output, 1 / gamma), with a learnt precision gamma ~ Gamma(shape, rate) unless `sd` fixes it.

    The defaults (Liu & Wang, 2016) suit standardised targets. Several outputs share one gamma.
    """

    def __init__(
        self, sd: float | None = None, *, shape: float = 1.0, rate: float = 0.1, initial_sd: float = 1.0
    ) -> None:
        super().__init__()
        self.precision = Precision(sd, shape, rate, initial_sd)

    def allocate(self, num_particles: int, like: Tensor) -> None:
        self.precision.allocate(num_particles, like)

    def hyperprior(self, particles: Selection = None) -> Tensor | float:
        if self.precision.log_value is None:
            return 0.0
        return self.precision.potential(self.precision.log(particles, self.precision.log_value))

    def log_prob(self, outputs: Tensor, targets: Tensor, particles: Selection = None) -> Tensor:
        residuals = outputs - _align(targets, outputs.shape[1:])
        log_precision = self.precision.log(particles, outputs)[:, None]
        constant = math.prod(outputs.shape[2:]) / 2 * (log_precision - math.log(2 * math.pi))
        return constant - log_precision.exp() / 2 * _sum_per_row(residuals.square())

    def summarise(self, outputs: Tensor, level: float, particles: Selection = None) -> Prediction:
        return summarise_gaussians(outputs, self._sds(outputs, particles), level)

    def cdf(self, outputs: Tensor, targets: Tensor, particles: Selection = None) -> Tensor:
        residuals = _align(targets, outputs.shape[1:]) - outputs
        return torch.special.ndtr(residuals / self._sds(outputs, particles))

    def _sds(self, outputs: Tensor, particles: Selection) -> Tensor:
        return (-self.precision.log(particles, outputs) / 2).exp().view(-1, *[1] * (outputs.dim() - 1))


class ClassLikelihood(Likelihood):
    """A likelihood over finitely many classes."""

    def class_log_probs(self, outputs: Tensor) -> Tensor:
        """`[m, rows, ..., classes]`."""
        raise NotImplementedError

    def mean_probs(self, outputs: Tensor) -> Tensor:
        """Class probabilities averaged over the particles, `[rows, ..., classes]`."""
        return self.class_log_probs(outputs).exp().mean(0)

    def summarise(self, outputs: Tensor, level: float, particles: Selection = None) -> Prediction:
        return summarise_classes(self.class_log_probs(outputs), level)


class BernoulliLikelihood(ClassLikelihood):
    """y ~ Bernoulli(sigmoid(output)), for targets 0 and 1. Several outputs are independent labels."""

    def log_prob(self, outputs: Tensor, targets: Tensor, particles: Selection = None) -> Tensor:
        check_labels(targets, 2)
        signs = 2 * _align(targets, outputs.shape[1:]).to(outputs.dtype) - 1
        return _sum_per_row(F.logsigmoid(signs * outputs))

    def class_log_probs(self, outputs: Tensor) -> Tensor:
        logits = outputs.squeeze(2) if outputs.dim() == 3 else outputs
        return torch.stack([F.logsigmoid(-logits), F.logsigmoid(logits)], -1)

    def mean_probs(self, outputs: Tensor) -> Tensor:
        logits = outputs.squeeze(2) if outputs.dim() == 3 else outputs
        # Not 1 - p, which rounds a small probability to zero.
        return torch.stack([(-logits).sigmoid().mean(0), logits.sigmoid().mean(0)], -1)


class CategoricalLikelihood(ClassLikelihood):
    """y ~ Categorical(softmax(output)). The last dimension holds the logits; targets count from 0."""

    def log_prob(self, outputs: Tensor, targets: Tensor, particles: Selection = None) -> Tensor:
        log_probs = self.class_log_probs(outputs)
        labels = _align(targets, outputs.shape[1:-1], "Give one class index a row, not one-hot rows.")
        check_labels(labels, outputs.shape[-1])
        chosen = log_probs.gather(-1, labels.long().expand(outputs.shape[:-1]).unsqueeze(-1))
        return _sum_per_row(chosen)

    def class_log_probs(self, outputs: Tensor) -> Tensor:
        if outputs.dim() < 3 or outputs.shape[-1] < 2:
            raise ValueError(
                f"CategoricalLikelihood needs a logit for each of two or more classes, but one particle's "
                f"output has shape {list(outputs.shape[1:])}. For a single logit use BernoulliLikelihood."
            )
        return outputs.log_softmax(-1)


def _align(targets: Tensor, shape: torch.Size, advice: str = "Give one target for each output.") -> Tensor:
    """Let `[rows]` and `[rows, 1]` stand for each other; broadcasting them would pair all rows with all."""
    if targets.shape == shape:
        return targets
    if targets.shape == (*shape, 1) or (*targets.shape, 1) == shape:
        return targets.reshape(shape)
    raise ValueError(
        f"targets have shape {list(targets.shape)}, but the outputs need {list(shape)}. {advice}"
    )


def _sum_per_row(values: Tensor) -> Tensor:
    return values if values.dim() == 2 else values.flatten(2).sum(2)

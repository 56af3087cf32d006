"""Bayesian linear regression, or a Bayesian network, as a scikit-learn regressor."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.utils.validation import assert_all_finite, column_or_1d
from torch import Tensor

from bayes_svgd import models
from bayes_svgd.estimators.base import SVGDEstimator
from bayes_svgd.estimators.inputs import Rows
from bayes_svgd.estimators.target_families import (
    COUNTS,
    FAMILIES,
    advice_for,
    centre_and_scale,
    check_possible,
    is_possible,
    support_of,
)
from bayes_svgd.models.base import Block
from bayes_svgd.models.likelihoods import families
from bayes_svgd.models.likelihoods.row_noise import RowNoise
from bayes_svgd.models.linear.table_losses import Design
from bayes_svgd.models.prediction import spread
from bayes_svgd.tables.errors import either

_SPARE_ROWS = 10  # beyond the coefficients, for least squares to say anything about the noise
_LEAST_NOISE_VARIANCE = 1e-10
_NETWORK_NOISE_VARIANCE = 0.1  # a network has no least squares to take it from
_REVIEWED_ROWS, _RARELY = 200, 0.01


class SVGDRegressor(RegressorMixin, SVGDEstimator):
    """Predictions with intervals.

    On standardised columns and targets the linear model is y ~ N(w . [x, 1], 1 / gamma), with the
    classifier's prior on w and gamma ~ Gamma(shape 1, rate 0.1 s^2). s^2 is the residual variance of least
    squares (1 if there are too few rows), so that the prior does not widen the intervals of precise data.
    For a network s^2 is 0.1.

    Args:
        family: how y is distributed. `"normal"`; `"lognormal"` for amounts above 0; `"student"` for outliers;
            `"poisson"` for counts, or `"negative_binomial"` for counts that vary more. Predictions are always
            in the units of y. Under `"lognormal"` and for counts, the coefficients are on the log scale.
        noise_per_row: let a network predict each row's noise as well as its mean, for `"normal"` and
            `"lognormal"`. By default all rows share one noise level.

    The other parameters and the fitted attributes are those of `SVGDClassifier`, without those about classes.
    """

    # For estimators that were stored before these existed. The private ones are as they were fitted.
    family = _family = "normal"
    noise_per_row = _noise_per_row = False
    _support: str | None = None

    def __init__(
        self,
        hidden_layer_sizes: int | Sequence[int] = (),
        *,
        family: str = "normal",
        noise_per_row: bool = False,
        n_particles: int | None = None,
        sampler: str = "auto",
        max_iter: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            hidden_layer_sizes,
            n_particles=n_particles,
            sampler=sampler,
            max_iter=max_iter,
            batch_size=batch_size,
            learning_rate=learning_rate,
            random_state=random_state,
            verbose=verbose,
        )
        self.family = family
        self.noise_per_row = noise_per_row

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, `[rows]`; with `return_std` also the sd of a new target, noise included."""
        inputs = self._inputs(X)
        if self._family in ("normal", "student") and not (self._widths or return_std):
            outputs = inputs @ self.model_.weight.mean(0) + self.model_.bias.mean()
            return outputs.numpy() * self._target_sd + self._target_mean

        def mixed(block: Block) -> Tensor:  # not model_.predict, which would also search for quantiles
            mean, variance = self._moments(block)
            return torch.stack([mean.mean(0), (variance.mean(0) + spread(mean)).sqrt()])

        mean, sd = torch.cat(self.model_._map_blocks(mixed, inputs, None, None, None), 1).numpy()
        return (mean, sd) if return_std else mean

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper ends of the central interval for a new target, `[rows]` each.

        For counts both ends are whole and belong to it, so it holds at least `level`.
        """
        lower, upper = self._interval(self._inputs(X), level)
        self._warn_if_negative(lower, stacklevel=3)
        return lower, upper

    def predict_cdf(self, X: Any, y: Any) -> np.ndarray:
        """The predictive probability of a target at most `y`, `[rows]`.

        It is uniform for a calibrated model, unless the targets are counts.
        """
        inputs = self._inputs(X)
        return self.model_.predict_cdf(inputs, self._targets(y)).flatten().numpy()

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """Log predictive density of each row's target in the units of y, or a count's log probability."""
        possible = is_possible(self._family, values := _as_numbers(y))
        values = np.where(possible, values, 1)
        stretch = math.log(self._target_sd) + (np.log(values) if self._family == "lognormal" else 0)
        return np.where(possible, super().log_likelihood(X, values) - stretch, -math.inf)

    @property
    def coef_(self) -> np.ndarray:
        """Posterior mean weights in the user's units, `[features]`, for `coef_names_`."""
        return self._mean_weights()

    @property
    def intercept_(self) -> float:
        return float(self._coefficient_draws()[1].mean())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in ("lognormal", *COUNTS)
        return tags

    def _coefficient_draws(self) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super()._coefficient_draws()
        return weights * self._target_sd, intercepts * self._target_sd + self._target_mean

    def _moments(self, block: Block) -> tuple[Tensor, Tensor]:
        """Each particle's mean and variance of y."""
        likelihood: Any = block.likelihood
        outputs = block.outputs.flatten(1)
        if isinstance(likelihood, RowNoise):
            mean, variance = likelihood.moments(block.outputs)
        elif isinstance(likelihood, models.GaussianLikelihood):  # as release 0.1.0 pickled it: no Family
            mean, variance = outputs, (-likelihood.precision.log(None, outputs)).exp()[:, None]
        else:
            mean, variance = likelihood.mean_and_variance(outputs, likelihood.own())
        if self._family in COUNTS:
            return mean, variance
        mean, variance = mean * self._target_sd + self._target_mean, variance * self._target_sd**2
        if self._family == "lognormal":
            mean = (mean + variance / 2).exp()
            return mean, mean.square() * variance.expm1()
        return mean, variance

    def _interval(self, inputs: Tensor, level: float) -> tuple[np.ndarray, np.ndarray]:
        prediction = self.model_.predict(inputs, level=level)
        ends = torch.stack([prediction.lower, prediction.upper]).flatten(1)
        if self._family not in COUNTS:
            ends = ends * self._target_sd + self._target_mean
        lower, upper = (ends.exp() if self._family == "lognormal" else ends).numpy()
        return lower, upper

    def _review(self, inputs: Tensor, weights: np.ndarray) -> None:
        super()._review(inputs, weights)
        if self._support and self._family in ("normal", "student"):
            lower, _ = self._interval(inputs[:: 1 + len(inputs) // _REVIEWED_ROWS], 0.9)
            if np.mean(lower < 0) > _RARELY:
                self._warn_if_negative(lower, stacklevel=5)

    def _warn_if_negative(self, lower: np.ndarray, stacklevel: int) -> None:
        if self._support and (lower < 0).any():
            warnings.warn(
                f"{either('The target', 'y')} is never negative in training, but the interval reaches below "
                f"0 for {max(np.mean(lower < 0), 0.01):.0%} of the rows. {advice_for(self._support)}",
                stacklevel=stacklevel,
            )

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.family not in FAMILIES:
            raise ValueError(f"family must be one of {', '.join(FAMILIES)}; got {self.family!r}.")
        if self.noise_per_row not in (False, True):
            raise ValueError(f"noise_per_row must be True or False, got {self.noise_per_row!r}.")
        if self.noise_per_row and not (self._hidden_widths() and self.family in ("normal", "lognormal")):
            raise ValueError(
                f"{either('--noise-per-row', 'noise_per_row')} needs a network, such as "
                f"{either('--hidden 50', 'hidden_layer_sizes=(50,)')}, and the normal or lognormal family."
            )

    def _weighed(self, rows: Rows) -> Rows:
        rows = rows._replace(targets=_as_numbers(rows.targets)).that_count()
        check_possible(self.family, rows.targets)
        return rows

    def _fit_targets(self, y: np.ndarray, weights: np.ndarray) -> Tensor:
        self._family, self._support, self._noise_per_row = self.family, support_of(y), self.noise_per_row
        self._noise_variance = _NETWORK_NOISE_VARIANCE if self._prior_sd else 1.0
        self._target_mean, self._target_sd = centre_and_scale(self.family, y, weights)
        return self._targets(y)

    def _targets(self, y: Any) -> Tensor:
        values = torch.tensor(_as_numbers(y))
        if self._family in COUNTS:
            return values
        values = values.clamp_min(0).log() if self._family == "lognormal" else values
        return (values - self._target_mean) / self._target_sd

    def _adapt_prior(self, design: Design, num_features: int) -> float:
        if self._family in COUNTS:
            mean = math.exp(self._target_mean)
            return mean if self._family == "poisson" else mean / (1 + mean / 3)
        spare_rows = float(design.weights.sum()) - num_features - 1
        if self._family != "student" and spare_rows >= _SPARE_ROWS:
            variance = float(design.least_squares[1].square() @ design.weights) / spare_rows
            self._noise_variance = max(variance, _LEAST_NOISE_VARIANCE)
        return 1 / self._noise_variance

    def _prior_matters(self, num_data: float, dimension: int) -> bool:
        if self._family in COUNTS:
            return num_data * min(math.exp(self._target_mean), 5) < 10 * dimension
        return num_data < (5 if self._family == "student" else 50) * dimension and self._noise_variance > 0.5

    def _num_outputs(self) -> int:
        return 2 if self._noise_per_row else 1

    def _linear_model(self, in_features: int, num_particles: int, num_data: int) -> Any:
        return models.BayesianLinearRegression(
            in_features, num_particles, num_data, likelihood=self._likelihood()
        )

    def _likelihood(self) -> Any:
        if self._family in COUNTS:
            return (families.Poisson if self._family == "poisson" else families.NegativeBinomial)(
                self._target_mean
            )
        if self._family == "student":
            return families.Student()
        if self._noise_per_row:  # its shared part is only a floor, which should stay out of the way
            return RowNoise(rate=1e-5 * self._noise_variance)
        return families.Normal(rate=0.1 * self._noise_variance)


def _as_numbers(y: Any) -> np.ndarray:
    try:
        values = column_or_1d(y, dtype=np.float64)
    except ValueError as error:
        raise ValueError(
            f"y must be one column of numbers ({error}). For labels use SVGDClassifier."
        ) from error
    assert_all_finite(values, input_name="y")
    return values

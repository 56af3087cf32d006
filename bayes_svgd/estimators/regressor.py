"""Bayesian linear regression, or a Bayesian network, as a scikit-learn regressor."""

import math
from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.utils.validation import assert_all_finite, column_or_1d
from torch import Tensor

from bayes_svgd import models
from bayes_svgd.estimators.base import SVGDEstimator
from bayes_svgd.estimators.coordinates import Standardizer

_SPARE_ROWS = 10  # beyond the coefficients, for least squares to say anything about the noise
_LEAST_NOISE_VARIANCE = 1e-10


class SVGDRegressor(RegressorMixin, SVGDEstimator):
    """Predictions with intervals.

    On standardised columns and targets the linear model is y ~ N(w . [x, 1], 1 / gamma), with the
    classifier's prior on w and gamma ~ Gamma(shape 1, rate 0.1 s^2). s^2 is the residual variance of least
    squares (1 if there are too few rows), so that the prior does not widen the intervals of precise data.

    The parameters and fitted attributes are those of `SVGDClassifier`, without `classes_`.
    """

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, `[rows]`; with `return_std` also the sd of a new target, noise included."""
        inputs = self._inputs(X)
        means, variances = [], []
        for block in inputs.split(1024):  # not model_.predict, which would also search for quantiles
            outputs = self.model_(block).flatten(1)
            means.append(outputs.mean(0))
            variances.append(outputs.var(0, correction=0))
        mean = self._in_units(torch.cat(means))
        if not return_std:
            return mean
        noise = (-self.model_.likelihood.precision.log_value).exp().mean()
        return mean, (torch.cat(variances) + noise).sqrt().numpy() * self._target_sd

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper ends of the central interval for a new target, `[rows]` each."""
        inputs = self._inputs(X)
        prediction = self.model_.predict(inputs, level=level)
        return self._in_units(prediction.lower), self._in_units(prediction.upper)

    def predict_cdf(self, X: Any, y: Any) -> np.ndarray:
        """The predictive probability of a target at most `y`, `[rows]`; uniform for a calibrated model."""
        inputs = self._inputs(X)
        return self.model_.predict_cdf(inputs, self._targets(y)).flatten().numpy()

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """Log predictive density of each row's target, in the units of y, `[rows]`."""
        return super().log_likelihood(X, y) - math.log(self._target_sd)

    @property
    def coef_(self) -> np.ndarray:
        """Posterior mean weights in the user's units, `[features]`."""
        return self._coefficient_draws()[0].mean(0)

    @property
    def intercept_(self) -> float:
        return float(self._coefficient_draws()[1].mean())

    def _coefficient_draws(self) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super()._coefficient_draws()
        return weights * self._target_sd, intercepts * self._target_sd + self._target_mean

    def _in_units(self, values: Tensor) -> np.ndarray:
        return values.flatten().numpy() * self._target_sd + self._target_mean

    def _fit_targets(self, y: np.ndarray) -> Tensor:
        scaling = Standardizer.fit(_as_numbers(y)[:, None])
        self._target_mean, self._target_sd = float(scaling.mean[0]), 1 / float(scaling.factor[0] or 1)
        return self._targets(y)

    def _targets(self, y: Any) -> Tensor:
        return torch.from_numpy((_as_numbers(y) - self._target_mean) / self._target_sd)

    def _adapt_prior(self, inputs: Tensor, targets: Tensor) -> None:
        self._noise_variance = 1.0
        spare_rows = inputs.shape[0] - inputs.shape[1] - 1
        if not self._widths and spare_rows >= _SPARE_ROWS:
            weights = torch.linalg.pinv(inputs.T @ inputs, hermitian=True) @ (inputs.T @ targets)
            variance = float((targets - inputs @ weights).square().sum()) / spare_rows
            self._noise_variance = max(variance, _LEAST_NOISE_VARIANCE)

    def _prior_matters(self, num_data: int, dimension: int) -> bool:
        return num_data < 50 * dimension and self._noise_variance > 0.5

    def _num_outputs(self) -> int:
        return 1

    def _linear_model(self, in_features: int, num_particles: int, num_data: int) -> Any:
        return models.BayesianLinearRegression(
            in_features, num_particles, num_data, likelihood=self._likelihood()
        )

    def _likelihood(self) -> Any:
        return models.GaussianLikelihood(rate=0.1 * self._noise_variance)


def _as_numbers(y: Any) -> np.ndarray:
    try:
        values = column_or_1d(y, dtype=np.float64)
    except ValueError as error:
        raise ValueError(
            f"y must be one column of numbers ({error}). For labels use SVGDClassifier."
        ) from error
    assert_all_finite(values, input_name="y")
    return values

"""Bayesian logistic regression, or a Bayesian network, as a scikit-learn classifier."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d
from torch import Tensor

from bayes_svgd import models
from bayes_svgd.estimators.base import SVGDEstimator

_BLOCK_ROWS = 1024


class SVGDClassifier(ClassifierMixin, SVGDEstimator):
    """Class probabilities with their uncertainty.

    The linear model is logistic (softmax for three or more classes) on standardised columns, with
    w ~ N(0, I / alpha), intercept included, and alpha ~ Gamma(shape 1, rate 0.01).

    Args:
        hidden_layer_sizes: widths of ReLU layers; `()` is the linear model.
        n_particles: by default chosen from the number of parameters. A linear model whose particles
            disagree with its Markov chains keeps their draws instead: this many, or by default 1,000.
        sampler: `"whitened"`, `"noisy"`, or `"auto"` to choose between them; `"svgd"` and `"gb"` are the
            paper's samplers, which get the spread wrong in many dimensions.
        max_iter: most steps of SVGD to take.
        batch_size: data rows a step.
        learning_rate: by default the sampler's own.
        random_state: seeds the particles and the batches.
        verbose: show a progress bar.

    After `fit`: `classes_`, `coef_`, `intercept_`, `model_` (the particles, as a torch module on standardised
    columns), `sampler_`, `converged_` (None if the sampler has no test), `n_iter_`, `train_seconds_` and
    `gradient_evaluations_`.
    """

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, return_std: bool = False) -> Any:
        """Posterior mean of each class's probability, `[rows, classes]`; with `return_std` also its sd."""
        inputs = self._inputs(X)
        mean = self.model_.predict_proba(inputs).numpy()
        if not return_std:
            return mean
        log_probs = self.model_.likelihood.class_log_probs
        sds = [
            log_probs(self.model_(block)).exp().std(0, correction=0) for block in inputs.split(_BLOCK_ROWS)
        ]
        return mean, torch.cat(sds).numpy()

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper ends of each class probability's central credible interval, `[rows, classes]`."""
        inputs = self._inputs(X)
        prediction = self.model_.predict(inputs, level=level)
        return prediction.lower.numpy(), prediction.upper.numpy()

    @property
    def coef_(self) -> np.ndarray:
        """Posterior mean weights in the user's units, `[1 or classes, features]`."""
        return np.atleast_2d(self._coefficient_draws()[0].mean(0))

    @property
    def intercept_(self) -> np.ndarray:
        return np.atleast_1d(self._coefficient_draws()[1].mean(0))

    def _coefficient_draws(self) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super()._coefficient_draws()
        if self._num_outputs() == 1:
            return weights, intercepts
        # Softmax sees only differences between classes, so each is given against their average.
        return weights - weights.mean(1, keepdims=True), intercepts - intercepts.mean(1, keepdims=True)

    def _fit_targets(self, y: np.ndarray) -> Tensor:
        if pd.isna(y).any():
            raise ValueError(f"y has {pd.isna(y).sum()} missing label(s). Drop those rows.")
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(f"y holds one class only, {self.classes_.tolist()}; a classifier needs two.")
        return self._targets(y)

    def _targets(self, y: Any) -> Tensor:
        labels = column_or_1d(y)
        codes = pd.Index(self.classes_).get_indexer(labels)
        if (codes < 0).any():
            raise ValueError(
                f"y holds {labels[codes < 0].tolist()[0]!r}, not one of {self.classes_.tolist()}."
            )
        return torch.tensor(codes)

    def _prior_matters(self, num_data: int, dimension: int) -> bool:
        return num_data < 50 * dimension  # a label carries little information

    def _num_outputs(self) -> int:
        return len(self.classes_) if len(self.classes_) > 2 else 1

    def _linear_model(self, in_features: int, num_particles: int, num_data: int) -> Any:
        if self._num_outputs() == 1:
            return models.BayesianLogisticRegression(in_features, num_particles, num_data)
        return models.BayesianSoftmaxRegression(in_features, self._num_outputs(), num_particles, num_data)

    def _likelihood(self) -> Any:
        return models.BernoulliLikelihood() if self._num_outputs() == 1 else models.CategoricalLikelihood()

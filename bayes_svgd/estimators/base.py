"""What the classifier and the regressor share: checking input, fitting, and the coefficient table."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from bayes_svgd.estimators.coordinates import Standardizer, complete_weights, row_space
from bayes_svgd.estimators.fitting import Fit
from bayes_svgd.estimators.plan import SAMPLERS, linear_plan, network_plan
from bayes_svgd.models import GaussianPrior, ParticleModule
from bayes_svgd.tables.preprocessing import Preprocessor
from bayes_svgd.training.checkpoint import Checkpoint
from bayes_svgd.training.threads import torch_threads

_SMALL_STEP = 1e8  # multiply-adds
_ARRAY_CHECKS = {"accept_sparse": "csr", "dtype": np.float64}


class SVGDEstimator(BaseEstimator):
    """Base of `SVGDClassifier` and `SVGDRegressor`, which document the parameters."""

    def __init__(
        self,
        hidden_layer_sizes: int | Sequence[int] = (),
        *,
        n_particles: int | None = None,
        sampler: str = "auto",
        max_iter: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.n_particles = n_particles
        self.sampler = sampler
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, *, checkpoint: Checkpoint | None = None) -> Any:
        """Sample the posterior. `checkpoint` is how the command line makes a fit resumable."""
        self.__dict__.pop("model_", None)  # a failed fit must not leave old particles beside new scales
        self._check_parameters()
        features, y = self._fit_input(X, y)
        self._standardizer = Standardizer.fit(features)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(seed)
            self.model_ = self._sample(self._standardizer(features), self._fit_targets(y), seed, checkpoint)
        if self.converged_ is False:
            warnings.warn(self._explain_failure("Raise max_iter."), ConvergenceWarning, stacklevel=2)
        return self

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """Log predictive probability (or density, in the units of y) of each row's target, `[rows]`."""
        inputs = self._inputs(X)
        return self.model_.log_likelihood(inputs, self._targets(y), per_row=True).numpy()

    def coef_table(self, level: float = 0.9) -> pd.DataFrame:
        """Mean, sd and central credible interval of each coefficient, per unit of its own column.

        Columns are mean, sd, lower and upper. With three or more classes the index is (class, term).
        """
        check_scalar(level, "level", numbers.Real, min_val=0, max_val=1, include_boundaries="neither")
        weights, intercepts = self._coefficient_draws()
        draws = np.concatenate([intercepts[..., None], weights], -1).reshape(len(weights), -1)
        index = pd.Index(["intercept", *self._feature_names()], name="term")
        if weights.ndim == 3:
            index = pd.MultiIndex.from_product([self.classes_, index], names=["class", "term"])
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return pd.DataFrame(
            {"mean": draws.mean(0), "sd": draws.std(0), "lower": lower, "upper": upper}, index
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _explain_failure(self, if_out_of_steps: str) -> str:
        if self._faults:
            return (
                f"The Markov chains did not converge, so the intervals may be off: {self._faults}. "
                "Fewer columns or more rows make the posterior easier."
            )
        return (
            f"The {self.sampler_} sampler had not converged after {self.n_iter_} steps, so the intervals "
            f"may be off. {if_out_of_steps}"
        )

    def _fit_targets(self, y: np.ndarray) -> Tensor:
        """Learn the encoding of `y`, and encode it."""
        raise NotImplementedError

    def _targets(self, y: Any) -> Tensor:
        raise NotImplementedError

    def _num_outputs(self) -> int:
        raise NotImplementedError

    def _linear_model(self, in_features: int, num_particles: int, num_data: int) -> Any:
        raise NotImplementedError

    def _likelihood(self) -> Any:
        raise NotImplementedError

    def _adapt_prior(self, inputs: Tensor, targets: Tensor) -> None:
        """Set what the prior takes from the data's scale."""

    def _prior_matters(self, num_data: int, dimension: int) -> bool:
        """Whether the data leave the weights loose enough to follow the prior's scale."""
        raise NotImplementedError

    def _sample(self, inputs: Tensor, targets: Tensor, seed: int, checkpoint: Checkpoint | None) -> Any:
        self._widths = self._hidden_widths()
        self._adapt_prior(inputs, targets)
        num_data, in_features = inputs.shape
        axes = None if self._widths else row_space(inputs)
        if axes is not None:
            inputs = inputs @ axes
        one_particle = self._new_model(inputs.shape[1], 1, num_data)
        dimension = sum(tensor.numel() for tensor in one_particle.parameters())
        if axes is None:
            plan = network_plan(self, dimension)
        else:
            plan = linear_plan(self, dimension, num_data, self._prior_matters(num_data, dimension))
        # Twice as fast; but whitening, and a linear regression on precise data, need the digits.
        if plan.sampler != "whitened" and (axes is None or not targets.is_floating_point()):
            inputs, targets = inputs.float(), targets.float() if targets.is_floating_point() else targets
        model = self._new_model(inputs.shape[1], plan.num_particles, num_data).to(inputs.dtype)
        fit = Fit(plan, model, inputs, targets, seed)
        rows = num_data if plan.is_linear else min(num_data, plan.batch_size or num_data)
        with torch_threads(1 if plan.num_particles * rows * dimension < _SMALL_STEP else None):
            self.converged_ = fit.run(checkpoint, self.verbose)
        self.sampler_, self.n_iter_, self._faults = fit.sampler, fit.state.step, fit.faults
        self.train_seconds_, self.gradient_evaluations_ = fit.state.seconds, fit.state.gradient_evaluations
        if axes is None:
            model.double().requires_grad_(False).zero_grad()
            return model

        count = len(fit.parameters["theta"])
        model, whole = (
            self._new_model(size, count, num_data).requires_grad_(False)
            for size in (axes.shape[1], in_features)
        )
        model.load_state_dict(fit.parameters)
        whole.likelihood.load_state_dict(model.likelihood.state_dict())
        whole.weight.copy_(complete_weights(model.weight, model.log_alpha, axes))
        whole.bias.copy_(model.bias)
        whole.log_alpha.copy_(model.log_alpha)
        return whole

    def _new_model(self, in_features: int, num_particles: int, num_data: int) -> Any:
        if not self._widths:
            return self._linear_model(in_features, num_particles, num_data).double()
        layers: list[nn.Module] = []
        for fan_in, fan_out in zip([in_features, *self._widths], self._widths, strict=False):
            layers += [nn.Linear(fan_in, fan_out), nn.ReLU()]
        network = nn.Sequential(*layers, nn.Linear(self._widths[-1], self._num_outputs()))
        # Without noise, a learnt prior precision runs away and takes every weight to zero.
        prior = GaussianPrior(1.0 if self.sampler in ("svgd", "gb") else None)
        return ParticleModule(
            network, num_particles, likelihood=self._likelihood(), prior=prior, num_data=num_data
        ).double()

    def _hidden_widths(self) -> list[int]:
        sizes: Any = self.hidden_layer_sizes
        widths = list(sizes) if np.iterable(sizes) else [sizes]
        if not all(isinstance(width, numbers.Integral) and int(width) > 0 for width in widths):
            raise ValueError(f"hidden_layer_sizes must hold positive integers, such as (50,); got {sizes!r}.")
        return [int(width) for width in widths]

    def _check_parameters(self) -> None:
        if self.sampler not in SAMPLERS:
            raise ValueError(f"sampler must be one of {', '.join(SAMPLERS)}; got {self.sampler!r}.")
        for name, minimum in (("n_particles", 2), ("max_iter", 1), ("batch_size", 1)):
            if getattr(self, name) is not None:
                check_scalar(getattr(self, name), name, numbers.Integral, min_val=minimum)
        if self.learning_rate is not None:
            check_scalar(
                self.learning_rate, "learning_rate", numbers.Real, min_val=0, include_boundaries="neither"
            )

    def _fit_input(self, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        self._preprocessor = None
        if not _needs_encoding(X):
            features, y = validate_data(self, X, y, ensure_min_samples=2, **_ARRAY_CHECKS)
            return _dense(features), y
        # As without text columns, a column of numbers is a feature even if it looks like an identifier.
        numeric = {str(name): "numeric" for name in X.select_dtypes("number").dropna(axis=1, how="all")}
        self._preprocessor = Preprocessor.fit(X, kinds=numeric)
        features, y = validate_data(self, self._preprocessor.transform(X), y, ensure_min_samples=2)
        validate_data(self, X, skip_check_array=True)  # the names and the count are those of the frame
        used = {column.name for column in self._preprocessor.used}
        if unused := [str(name) for name in X.columns if str(name) not in used]:
            warnings.warn(f"Left out as empty, constant, identifiers or free text: {unused}.", stacklevel=3)
        return features, y

    def _inputs(self, X: Any) -> Tensor:
        check_is_fitted(self)
        if self._preprocessor is None:
            return self._standardizer(_dense(validate_data(self, X, reset=False, **_ARRAY_CHECKS)))
        if not isinstance(X, pd.DataFrame):
            raise TypeError(
                f"The estimator was fitted on a DataFrame with categories or missing values, so X must be a "
                f"DataFrame too; got {type(X).__name__}."
            )
        return self._standardizer(self._preprocessor.transform(X))

    def _feature_names(self) -> list[str]:
        if self._preprocessor is not None:
            return list(self._preprocessor.feature_names)
        return list(getattr(self, "feature_names_in_", [f"x{i}" for i in range(self.n_features_in_)]))

    def _coefficient_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's weights `[n, (classes,) features]` and intercepts, in the user's units."""
        check_is_fitted(self)
        if self._widths:
            raise AttributeError("Only a linear model has coefficients: fit with hidden_layer_sizes=().")
        weights = self.model_.weight.numpy() * self._standardizer.factor
        return weights, self.model_.bias.numpy() - weights @ self._standardizer.mean


def _needs_encoding(X: Any) -> bool:
    if not isinstance(X, pd.DataFrame):
        return False
    return not all(map(pd.api.types.is_numeric_dtype, X.dtypes)) or bool(X.isna().any(axis=None))


def _dense(features: Any) -> np.ndarray:
    return features.toarray() if scipy.sparse.issparse(features) else features

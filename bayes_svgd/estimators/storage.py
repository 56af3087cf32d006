"""A fitted estimator as tensors and plain values, which load without unpickling code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted

from bayes_svgd._core.archive import RunError, check_format
from bayes_svgd.estimators.classifier import SVGDClassifier
from bayes_svgd.estimators.coordinates import Standardizer
from bayes_svgd.estimators.randomness import DrawingFrom
from bayes_svgd.estimators.regressor import SVGDRegressor
from bayes_svgd.tables.preprocessing import Preprocessor

FORMAT = "bayes_svgd.estimator"
VERSION = 3
"""Version 3 adds a network's fixed prior, its noise per row, and the snapshots among its particles."""

# Stored name -> attribute, so that renaming an attribute does not change the format.
_VALUES = {
    "hidden_widths": "_widths",
    "n_features_in": "n_features_in_",
    "sampler": "sampler_",
    "converged": "converged_",
    "steps": "n_iter_",
    "train_seconds": "train_seconds_",
    "gradient_evaluations": "gradient_evaluations_",
    "encodes_arrays": "_encodes_arrays",
    "importances": "_importances",
    "prior_sd": "_prior_sd",
}
_SINCE_VERSION_2 = {"encodes_arrays": False, "importances": None, "family": "normal", "support": None}
_SINCE_VERSION_3 = {"noise_per_row": False, "prior_sd": None}
_KINDS: dict[str, tuple[type[SVGDClassifier | SVGDRegressor], dict[str, str]]] = {
    "classifier": (SVGDClassifier, _VALUES),
    "regressor": (
        SVGDRegressor,
        _VALUES
        | {"target_mean": "_target_mean", "target_sd": "_target_sd", "noise_variance": "_noise_variance"}
        | {"family": "_family", "support": "_support", "noise_per_row": "_noise_per_row"},
    ),
}


def to_state(estimator: SVGDClassifier | SVGDRegressor) -> dict[str, Any]:
    check_is_fitted(estimator)
    kind = "classifier" if isinstance(estimator, SVGDClassifier) else "regressor"
    preprocessor, model = estimator._preprocessor, estimator.model_
    return {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "parameters": {name: _plain(value) for name, value in estimator.get_params().items()},
        "values": {key: _plain(getattr(estimator, name)) for key, name in _KINDS[kind][1].items()},
        "classes": _plain(getattr(estimator, "classes_", None)),
        "feature_names": _plain(getattr(estimator, "feature_names_in_", None)),
        "preprocessing": preprocessor and preprocessor.to_dict(),
        "mean": torch.tensor(estimator._standardizer.mean),
        "factor": torch.tensor(estimator._standardizer.factor),
        "num_particles": model.num_particles,
        "num_data": model.num_data,
        "particles": dict(model.state_dict()),
    }


def from_state(state: Mapping[str, Any]) -> SVGDClassifier | SVGDRegressor:
    check_format(state, FORMAT, VERSION, "The stored estimator")
    try:
        kind, attributes = _KINDS[state["kind"]]
        estimator = kind(**state["parameters"])
        values = (_SINCE_VERSION_2 if state["version"] == 1 else {}) | state["values"]
        values = (_SINCE_VERSION_3 if state["version"] < 3 else {}) | values
        for key, name in attributes.items():
            setattr(estimator, name, values[key])
        if state["classes"] is not None:
            estimator.classes_ = np.array(state["classes"])
        if state["feature_names"] is not None:
            estimator.feature_names_in_ = np.array(state["feature_names"], dtype=object)
        estimator._preprocessor = state["preprocessing"] and Preprocessor.from_dict(state["preprocessing"])
        estimator._standardizer = Standardizer(state["mean"].numpy(), state["factor"].numpy())
        with DrawingFrom(torch.Generator()):
            model = estimator._new_model(len(state["mean"]), state["num_particles"], state["num_data"])
        model.load_state_dict(state["particles"])
    except (KeyError, TypeError, AttributeError, RuntimeError, ValueError) as error:
        raise RunError(f"The stored estimator is damaged ({error!r}). Train again.") from error
    estimator.model_ = model.requires_grad_(False)
    return estimator


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return None if isinstance(value, np.random.RandomState) else value

"""Stein variational inference as torch optimizers.

The names here are the public API. Each loads on first use, so importing the package is instant.
"""

import importlib
from typing import TYPE_CHECKING

from bayes_svgd._core.moved import answer_to_old_names as _answer_to_old_names

if TYPE_CHECKING:
    from bayes_svgd import constraints
    from bayes_svgd.diagnostics import expected_calibration_error, ksd, mmd, spread
    from bayes_svgd.estimators import SVGDClassifier, SVGDRegressor
    from bayes_svgd.estimators.posthoc import PosthocModel, posthoc
    from bayes_svgd.inference import (
        ConvergenceWarning,
        Posterior,
        from_model,
        from_numpy,
        from_pyro,
        from_rows,
        log_evidence,
        sample,
        sample_many,
    )
    from bayes_svgd.kernels import IMQ, RBF, Kernel, Laplace, Matern32, Matern52
    from bayes_svgd.models import (
        BayesianLinearRegression,
        BayesianLogisticRegression,
        BayesianSoftmaxRegression,
        BernoulliLikelihood,
        CategoricalLikelihood,
        DistributionLikelihood,
        GaussianLikelihood,
        GaussianPrior,
        Likelihood,
        ParticleModule,
        Prediction,
        Prior,
    )
    from bayes_svgd.optim import (
        GBSVGD,
        SVGD,
        VPSVGD,
        NoisySVGD,
        NonFiniteError,
        Transport,
        WhitenedSVGD,
        gb_budget,
        paper_step_size,
        uniform_ball,
        vp_budget,
    )
    from bayes_svgd.training import train

__all__ = [
    "GBSVGD",
    "IMQ",
    "RBF",
    "SVGD",
    "VPSVGD",
    "BayesianLinearRegression",
    "BayesianLogisticRegression",
    "BayesianSoftmaxRegression",
    "BernoulliLikelihood",
    "CategoricalLikelihood",
    "ConvergenceWarning",
    "DistributionLikelihood",
    "GaussianLikelihood",
    "GaussianPrior",
    "Kernel",
    "Laplace",
    "Likelihood",
    "Matern32",
    "Matern52",
    "NoisySVGD",
    "NonFiniteError",
    "ParticleModule",
    "Posterior",
    "PosthocModel",
    "Prediction",
    "Prior",
    "SVGDClassifier",
    "SVGDRegressor",
    "Transport",
    "WhitenedSVGD",
    "constraints",
    "expected_calibration_error",
    "from_model",
    "from_numpy",
    "from_pyro",
    "from_rows",
    "gb_budget",
    "ksd",
    "log_evidence",
    "mmd",
    "paper_step_size",
    "posthoc",
    "sample",
    "sample_many",
    "spread",
    "train",
    "uniform_ball",
    "vp_budget",
]

__version__ = "0.3.0.dev0"

_answer_to_old_names()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name == "constraints":
            return importlib.import_module(f"{__name__}.constraints")
        # Lightest first: only the last of these imports scikit-learn.
        layers = (
            "kernels",
            "optim",
            "models",
            "diagnostics",
            "inference",
            "training",
            "estimators.posthoc",
            "estimators",
        )
        modules = (importlib.import_module(f"{__name__}.{layer}") for layer in layers)
        globals()[name] = getattr(next(module for module in modules if name in module.__all__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

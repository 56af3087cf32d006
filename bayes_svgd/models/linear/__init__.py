"""Linear models: as modules with particles, and as the posteriors that the estimators sample."""

from bayes_svgd.models.linear.regression import BayesianLinearRegression, LinearModel

__all__ = ["BayesianLinearRegression", "LinearModel"]

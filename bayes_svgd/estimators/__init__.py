"""The scikit-learn face of the models."""

from bayes_svgd.estimators.classifier import SVGDClassifier
from bayes_svgd.estimators.regressor import SVGDRegressor

__all__ = ["SVGDClassifier", "SVGDRegressor"]

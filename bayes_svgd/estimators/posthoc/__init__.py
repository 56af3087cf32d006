"""Uncertainty for a network that is already trained."""

from bayes_svgd.estimators.posthoc.fit import posthoc
from bayes_svgd.estimators.posthoc.model import PosthocModel

__all__ = ["PosthocModel", "posthoc"]

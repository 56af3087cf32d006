"""Models whose parameters carry the particle dimension, with their priors and likelihoods."""

from .likelihoods import BernoulliLikelihood, CategoricalLikelihood, GaussianLikelihood, Likelihood
from .logistic import BayesianLogisticRegression, BayesianSoftmaxRegression
from .prediction import Prediction

__all__ = [
    "BayesianLogisticRegression",
    "BayesianSoftmaxRegression",
    "BernoulliLikelihood",
    "CategoricalLikelihood",
    "GaussianLikelihood",
    "Likelihood",
    "Prediction",
]

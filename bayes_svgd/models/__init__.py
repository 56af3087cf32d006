"""Models whose parameters carry the particle dimension, with their priors and likelihoods."""

from .likelihoods import BernoulliLikelihood, CategoricalLikelihood, GaussianLikelihood, Likelihood
from .linear import BayesianLinearRegression
from .logistic import BayesianLogisticRegression, BayesianSoftmaxRegression
from .particle_module import ParticleModule
from .prediction import Prediction
from .priors import GaussianPrior, Prior

__all__ = [
    "BayesianLinearRegression",
    "BayesianLogisticRegression",
    "BayesianSoftmaxRegression",
    "BernoulliLikelihood",
    "CategoricalLikelihood",
    "GaussianLikelihood",
    "GaussianPrior",
    "Likelihood",
    "ParticleModule",
    "Prediction",
    "Prior",
]

"""Models whose parameters carry the particle dimension, with their priors and likelihoods."""

from bayes_svgd.models.likelihoods import (
    BernoulliLikelihood,
    CategoricalLikelihood,
    GaussianLikelihood,
    Likelihood,
)
from bayes_svgd.models.likelihoods.distribution import DistributionLikelihood
from bayes_svgd.models.linear.logistic import BayesianLogisticRegression, BayesianSoftmaxRegression
from bayes_svgd.models.linear.regression import BayesianLinearRegression
from bayes_svgd.models.module.particle_module import ParticleModule
from bayes_svgd.models.prediction import Prediction
from bayes_svgd.models.priors import GaussianPrior, Prior

__all__ = [
    "BayesianLinearRegression",
    "BayesianLogisticRegression",
    "BayesianSoftmaxRegression",
    "BernoulliLikelihood",
    "CategoricalLikelihood",
    "DistributionLikelihood",
    "GaussianLikelihood",
    "GaussianPrior",
    "Likelihood",
    "ParticleModule",
    "Prediction",
    "Prior",
]

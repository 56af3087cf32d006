"""Likelihoods: how a target is distributed around one particle's output."""

from bayes_svgd.models.likelihoods.standard import (
    BernoulliLikelihood,
    CategoricalLikelihood,
    ClassLikelihood,
    GaussianLikelihood,
    Likelihood,
)

__all__ = [
    "BernoulliLikelihood",
    "CategoricalLikelihood",
    "ClassLikelihood",
    "GaussianLikelihood",
    "Likelihood",
]

"""NoisySVGD and its preconditioner."""

from bayes_svgd.optim.noisy.sampler import NoisySVGD

__all__ = ["NoisySVGD"]

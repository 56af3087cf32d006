"""WhitenedSVGD and its two stages."""

from bayes_svgd.optim.whitened.sampler import WhitenedSVGD

__all__ = ["WhitenedSVGD"]

"""Supports for `sample(..., constraints=)`: all of `torch.distributions.constraints`, and three more.

Attributes:
    ordered: vectors that increase along their last dimension.
    positive_ordered: those that are also positive.
    circular: angles in radians. The draws lie in [-pi, pi], and the chains pass freely between its ends.
"""

from torch.distributions import constraints as _torch_constraints
from torch.distributions.constraints import *  # noqa: F403

from bayes_svgd._core.supports import circular, ordered, positive_ordered

__all__ = ["circular", "ordered", "positive_ordered"]
__all__ += _torch_constraints.__all__

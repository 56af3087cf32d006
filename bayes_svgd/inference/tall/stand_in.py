"""The density on which the chains run: the prior, a weighted sample of the rows, and a quadratic.

With L the sum over all rows and S that over the sample, the quadratic is the expansion of L - S. So the
stand-in's error is only the sample's error in the terms of third order and above, and a row that is certain
to be in the sample adds none.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bayes_svgd._core.particles import in_double
from bayes_svgd._core.potentials import Potential
from bayes_svgd.inference.density import Density
from bayes_svgd.inference.tall.expansion import Expansion

REACH = 4.0
"""Negative curvature holds until it has lowered the potential by this many times what it does at a draw."""


@dataclass(frozen=True)
class Quadratic:
    """slope . (x - centre) + sum_k curvatures_k y_k^2 / 2, where y = (x - centre) @ axes.

    The negative terms could outweigh the sample far from the posterior. So once their sum falls below
    `floor`, it is mirrored upwards.
    """

    centre: Tensor
    slope: Tensor
    axes: Tensor
    curvatures: Tensor
    floor: Tensor

    @classmethod
    def between(cls, whole: Expansion, sample_gradients: Tensor, draws: Tensor) -> "Quadratic":
        """From the sample's gradients at the points of `whole`, and `draws` near the posterior's."""
        differences, centre = whole.gradients - sample_gradients, whole.points[0]
        hessian = whole.hessian(differences)
        curvatures, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
        axes = torch.linalg.solve(whole.steps, vectors)
        lowest = (((draws - centre) @ axes).square() @ curvatures.clamp_max(0)).min() / 2
        return cls(centre, differences[0], axes, curvatures, REACH * lowest)

    def tilted(self, slope: Tensor) -> "Quadratic":
        return replace(self, slope=self.slope + slope)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        offsets = x - self.centre
        y = offsets @ self.axes
        pulls, downward = y * self.curvatures, y * self.curvatures.clamp_max(0)
        excess = (2 * self.floor - (y * downward).sum(1)).clamp_min_(0)
        values = offsets @ self.slope + (y * pulls).sum(1) / 2 + excess
        pulls.addcmul_(excess.sign()[:, None], downward, value=-2)
        return values, torch.addmm(self.slope, pulls, self.axes.T)


class Substitute(Density):
    """The parameters of `density` under another potential, plus a quadratic in the free coordinates.

    It counts its own gradients, and they count towards those of `density` too.
    """

    def __init__(self, density: Density, potential: Potential, quadratic: Quadratic | None = None) -> None:
        vars(self).update(vars(density))
        self._parent, self._given, self.quadratic, self.compiled = density, potential, quadratic, None
        self.evaluations, self.refusals, self.budget = 0, 0, density.budget - density.evaluations

    def widened(self) -> "Substitute":
        """A copy that hands the potential its parameters in float64."""
        wide = copy.copy(self)
        wide.start, wide.value_dtype = in_double(self.start), torch.float64
        wide._layout = {name: in_double(tensor) for name, tensor in self._layout.items()}
        return wide

    def _value_and_gradient(self, u: Tensor) -> Sequence[Tensor]:
        self._parent.spend(len(u))
        values, gradients = super()._value_and_gradient(u)
        if self.quadratic is None:
            return values, gradients
        added, slopes = self.quadratic(in_double(u))
        return values + added, gradients + slopes.to(gradients)

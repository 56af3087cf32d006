"""The five built-in kernels, with closed-form derivatives in r^2."""

import torch
from torch import Tensor

from bayes_svgd.kernels.base import Kernel


class RBF(Kernel):
    """k = exp(-r^2 / h). The median rule is h = median r^2."""

    def value(self, sq_dist: Tensor, h: float) -> Tensor:
        return torch.exp(sq_dist / -h)

    def slope(self, sq_dist: Tensor, h: float) -> Tensor:
        return self.value(sq_dist, h) / -h

    def curvature(self, sq_dist: Tensor, h: float) -> Tensor:
        return self.value(sq_dist, h) / h**2


class IMQ(Kernel):
    """The inverse multiquadric, k = (1 + r^2 / h)^(-1/2). The median rule is h = median r^2."""

    def value(self, sq_dist: Tensor, h: float) -> Tensor:
        return torch.rsqrt(1 + sq_dist / h)

    def slope(self, sq_dist: Tensor, h: float) -> Tensor:
        return self.value(sq_dist, h) ** 3 / (-2 * h)

    def curvature(self, sq_dist: Tensor, h: float) -> Tensor:
        return self.value(sq_dist, h) ** 5 * (0.75 / h**2)


class Laplace(Kernel):
    """k = exp(-r / h), with its gradient at r = 0 taken as 0. The median rule is h = median r."""

    squared_bandwidth = False
    smooth = False

    def value(self, sq_dist: Tensor, h: float) -> Tensor:
        return torch.exp(sq_dist.sqrt() / -h)

    def slope(self, sq_dist: Tensor, h: float) -> Tensor:
        r = sq_dist.sqrt()
        return (torch.exp(r / -h) / (-2 * h * r)).masked_fill(sq_dist == 0, 0)


class Matern32(Kernel):
    """k = (1 + a) exp(-a), with a = sqrt(3) r / h. The median rule is h = median r."""

    squared_bandwidth = False

    def value(self, sq_dist: Tensor, h: float) -> Tensor:
        a = sq_dist.sqrt() * (3**0.5 / h)
        return (1 + a) * torch.exp(-a)

    def slope(self, sq_dist: Tensor, h: float) -> Tensor:
        return torch.exp(sq_dist.sqrt() * (-(3**0.5) / h)) * (-1.5 / h**2)

    def curvature(self, sq_dist: Tensor, h: float) -> Tensor:
        # It diverges like 1 / r, but only ever appears multiplied by r^2, so 0 is the right limit.
        a = sq_dist.sqrt() * (3**0.5 / h)
        return (torch.exp(-a) / a * (2.25 / h**4)).masked_fill(sq_dist == 0, 0)


class Matern52(Kernel):
    """k = (1 + a + a^2 / 3) exp(-a), with a = sqrt(5) r / h. The median rule is h = median r."""

    squared_bandwidth = False

    def value(self, sq_dist: Tensor, h: float) -> Tensor:
        a = sq_dist.sqrt() * (5**0.5 / h)
        decay = torch.exp(-a)
        return decay + decay * a * (1 + a / 3)

    def slope(self, sq_dist: Tensor, h: float) -> Tensor:
        a = sq_dist.sqrt() * (5**0.5 / h)
        return (1 + a) * torch.exp(-a) * (-5 / (6 * h**2))

    def curvature(self, sq_dist: Tensor, h: float) -> Tensor:
        return torch.exp(sq_dist.sqrt() * (-(5**0.5) / h)) * (25 / (12 * h**4))

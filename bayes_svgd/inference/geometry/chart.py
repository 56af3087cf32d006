"""A chart whitens one mode. An atlas has a chart for each, and says which one a point belongs to."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from bayes_svgd.inference.geometry.metric import Metric
from bayes_svgd.inference.geometry.noncentring import NonCentring
from bayes_svgd.inference.geometry.rotation import Rotation

Layer = NonCentring | Rotation
Mapped = tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]
"""x, log |dx/dz|, and the map from grad F(x) to the gradient of z's potential, F(x) - log |dx/dz|."""


def through(layers: Sequence[Layer], y: Tensor, log_volume: Tensor) -> Mapped:
    """Each of `layers` in turn, after a map that has reached y with this `log_volume`."""
    pulls: list[Callable[[Tensor], Tensor]] = []
    for layer in layers:
        y, change, pull = layer.forward(y)
        log_volume, pulls = log_volume + change, [pull, *pulls]
    return y, log_volume, lambda gradients: reduce(lambda g, pull: pull(g), pulls, gradients)


@dataclass(frozen=True)
class Chart:
    """x is `metric`, then each of `layers` in turn, applied to z."""

    metric: Metric
    layers: tuple[Layer, ...] = ()

    @cached_property
    def _log_volume(self) -> Tensor:
        return self.metric.log_volume

    def forward(self, z: Tensor) -> Mapped:
        x, log_volume = self.metric.forward(z), self._log_volume
        if not self.layers:
            return x, log_volume, self.metric.pull
        x, log_volume, pull = through(self.layers, x, log_volume)
        return x, log_volume, lambda gradients: self.metric.pull(pull(gradients))

    def inverse(self, x: Tensor) -> Tensor:
        for layer in reversed(self.layers):
            x = layer.inverse(x)
        return self.metric.inverse(x)

    def misfit(self, x: Tensor, gradients: Tensor) -> float:
        """The Fisher divergence from N(0, I) on these draws, summed over coordinates."""
        z = self.inverse(x)
        misfit = float((self.forward(z)[2](gradients) - z).square().sum(1).mean())
        return math.inf if math.isnan(misfit) else misfit

    def is_balanced(self, x: Tensor, gradients: Tensor) -> bool:
        """Whether the points have the target's place and width: mean(grad) = 0 and mean(z . grad) = d."""
        z = self.inverse(x)
        forces = self.forward(z)[2](gradients)
        return bool(forces.mean(0).square().sum() < 2 + z.shape[1] / 20 and 0.7 < (z * forces).mean() < 1.4)


@dataclass(frozen=True)
class Atlas:
    charts: Sequence[Chart]

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For each point, the chart whose normal makes it likeliest, `[m]`, and its z there."""
        if len(self.charts) == 1:
            return x.new_zeros(len(x), dtype=torch.long), self.charts[0].inverse(x)
        z = torch.stack([chart.inverse(x) for chart in self.charts])
        costs = [u.square().sum(1) / 2 + chart.forward(u)[1] for chart, u in zip(self.charts, z, strict=True)]
        modes = torch.stack(costs).nan_to_num(math.inf).argmin(0)
        return modes, z[modes, torch.arange(len(x), device=x.device)]

    def forward(self, z: Tensor, modes: Tensor) -> Mapped:
        if len(self.charts) == 1:
            return self.charts[0].forward(z)
        xs, volumes, pulls = zip(*(chart.forward(z) for chart in self.charts), strict=True)
        rows = torch.arange(len(z), device=z.device)

        def pull(gradients: Tensor) -> Tensor:
            return torch.stack([each(gradients) for each in pulls])[modes, rows]

        log_volumes = torch.stack([volume.expand(len(z)) for volume in volumes])
        return torch.stack(xs)[modes, rows], log_volumes[modes, rows], pull

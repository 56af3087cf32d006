"""Many rows, seen from the free coordinates in which chains move."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from bayes_svgd._core.particles import in_double
from bayes_svgd.inference.density import Density
from bayes_svgd.inference.tall.coreset import Ranking, Stencil, probes_towards, rank_rows
from bayes_svgd.inference.tall.expansion import in_groups
from bayes_svgd.inference.tall.lbfgs import Evaluate
from bayes_svgd.inference.tall.potential import RowPotential
from bayes_svgd.inference.tall.stand_in import Substitute


class Table:
    """`potential` on its `count` rows, or on samples of them. Every call is reported first.

    Attributes:
        whole: evaluates the potential of all rows, at a cost of one pass for each point.
    """

    def __init__(
        self, density: Density, potential: RowPotential, count: int, report: Callable[[str, Tensor], object]
    ) -> None:
        self.density, self.potential, self.count, self.report = density, potential, count, report
        self.dtype, self.whole = density.start.dtype, self.evaluator(potential)

    def evaluator(self, potential: RowPotential) -> Evaluate:
        return partial(self._evaluate, Substitute(self.density, potential))

    def precise_gradients(self, sample: RowPotential, points: Tensor) -> Tensor:
        """In float64 if the potential can be: a sample's large weights magnify float32's rounding."""
        density = Substitute(self.density, sample)
        try:
            return in_groups(partial(self._evaluate, density.widened()), points)[1]
        except (RuntimeError, TypeError):  # it holds float32 tensors of its own
            return in_groups(partial(self._evaluate, density), points)[1]

    def _evaluate(self, density: Density, x: Tensor) -> tuple[Tensor, Tensor]:
        self.report("stand-in", x)
        return density.in_double(x)

    def values(self, x: Tensor) -> Tensor:
        """Of all rows, without the gradient."""
        self.report("weights", x)
        return in_double(Substitute(self.density, self.potential).potential(x.to(self.density.start)))

    def ranking(
        self, centre: Tensor, points: Tensor, stencil: Stencil, most: int, generator: torch.Generator
    ) -> Ranking:
        """By each row's finite differences between `centre` and `points`, at a pass for each probe."""
        self.report("stand-in", points)
        probes = self.density.constrain(probes_towards(centre, points, stencil).to(self.density.start))
        return rank_rows(self.potential, most, _seed(generator), probes, stencil)

    def uniform(self, most: int, generator: torch.Generator) -> Ranking:
        return rank_rows(self.potential, most, _seed(generator))


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**31, (), generator=generator, device=generator.device))

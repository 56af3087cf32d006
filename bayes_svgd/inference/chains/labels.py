"""Components that can swap labels, as a mixture's do, and so make more equal modes than the chains can weigh.

Guesses at where the components' parameters lie are held against the potential, which must not change when
they swap. That alone is harmless, as of independent effects: the chains must be unable to swap them too.
A key is one quantity of all the components, such as their means.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_svgd._core.particles import Particles, column_names, flatten, in_double, named_tensors, unflatten
from bayes_svgd.inference.chains.scouts import are_parted
from bayes_svgd.inference.convergence.causes import FaultyPotentialError
from bayes_svgd.inference.density import Density

COUNTS = range(4, 65)
"""Of components. Three make 6 modes, which the chains can weigh."""
MOST_GUESSES, MOST_OF_A_COUNT, MOST_LIKELY = 256, 64, 8
CHECKED_POINTS, MOST_KEYS = 8, 64
STUCK = 0.1
"""The share of chains whose labels change in half a window. About 0.3 is needed to converge in the budget."""
ELSEWHERE = 0.25
"""The share of some points that must have other labels than the first chain."""


@dataclass(frozen=True)
class Labelling:
    """Blocks of the flattened parameters' column numbers, each with the axis that indexes components."""

    count: int
    axes: tuple[tuple[Tensor, int], ...]

    def cycled(self, rows: Tensor) -> Tensor:
        return self._relabelled(rows, [*range(1, self.count), 0])

    def swapped(self, rows: Tensor, first: int, second: int) -> Tensor:
        order = list(range(self.count))
        order[first], order[second] = second, first
        return self._relabelled(rows, order)

    def keys(self, columns: int) -> Tensor:
        """Their columns, `[keys, count]`. A matrix whose rows and columns both swap has none."""
        keys = torch.cat([block.movedim(axis, -1).reshape(-1, self.count) for block, axis in self.axes])
        following = self.cycled(torch.arange(columns, device=keys.device)[None])[0]
        keys = keys[following[keys[:, 0]] == keys[:, 1]]
        return keys[:: 1 + len(keys) // MOST_KEYS]

    def _relabelled(self, rows: Tensor, order: list[int]) -> Tensor:
        """`[m, columns]`, with component `order[k]` in the place of component k."""
        for block, axis in self.axes:
            moved = block.index_select(axis, block.new_tensor(order))
            rows = rows.index_copy(1, block.flatten(), rows[:, moved.flatten()])
        return rows


def check_labels(density: Density, x: Tensor, others: Tensor, most_modes: int) -> None:
    """Raise if the `[chains, length, d]` draws are stuck in a mode that has too many copies.

    A run that began in one copy may stay there, so the chains or the `[n, d]` `others` must lie in several.
    """
    like = density.constrain(density.start[:1])
    if not (guesses := list(itertools.islice(_guesses(like, x.device), MOST_GUESSES))):
        return

    def constrained(points: Tensor) -> Tensor:
        return in_double(flatten(density.constrain(points.to(density.start))))

    def unconstrained(images: list[Tensor]) -> Tensor:
        return in_double(density.unconstrain(unflatten(torch.cat(images).to(density.start), like)))

    def have_potential(images: list[Tensor], expected: Tensor) -> Tensor:
        points = unconstrained(images)
        found = torch.full_like(points[:, 0], math.inf)
        inside = points.isfinite().all(1).nonzero()[:, 0]  # none, if the components are ordered already
        for batch in inside.split(len(x)) if len(inside) else ():
            found[batch] = density.in_double(points[batch])[0]
        slack = 1e-3 + 30 * torch.finfo(density.start.dtype).eps * expected.abs()
        return (found.view(len(images), -1) - expected).abs() < slack

    latest, values = constrained(x[:CHECKED_POINTS, -1]), density.in_double(x[:CHECKED_POINTS, -1])[0]
    is_likely = have_potential([guess.cycled(latest[:1]) for guess in guesses], values[:1])
    for labelling in itertools.islice(itertools.compress(guesses, is_likely), MOST_LIKELY):
        if not len(keys := labelling.keys(latest.shape[1])):
            continue
        draws = constrained(x.flatten(0, 1))[:, keys].unflatten(0, x.shape[:2])
        kinds = _kinds(draws, constrained(others)[:, keys])
        copies = math.factorial(labelling.count) // math.prod(map(math.factorial, kinds.bincount().tolist()))
        images = [labelling.cycled(latest), labelling.swapped(latest, 0, 1)]  # they generate all permutations
        if copies <= most_modes or not have_potential(images, values).all():
            continue
        # Chains that are merely slow keep their labels too, but no barrier holds them.
        neighbours = itertools.pairwise(kinds.argsort().tolist())
        ends = unconstrained([latest[:1], *(labelling.swapped(latest[:1], *pair) for pair in neighbours)])
        numbers = torch.arange(len(ends), device=x.device)
        if are_parted(density, ends, values[:1].expand(len(ends)), numbers[1:], numbers[:1]).any():
            raise FaultyPotentialError(_advice(like, labelling, keys[_clearest(draws)]))


def _guesses(like: Particles, device: torch.device) -> Iterator[Labelling]:
    """Equally long axes of the parameters; then runs of columns at either end, as in one flat vector."""
    shapes = [tensor.shape[1:] for tensor in named_tensors(like).values()]
    columns = torch.arange(sum(shape.numel() for shape in shapes), device=device)
    blocks = map(Tensor.view, columns.split([shape.numel() for shape in shapes]), shapes)
    axes = [(block, axis) for block in blocks for axis in range(block.ndim)]
    for count in COUNTS:
        fitting = [(block, axis) for block, axis in axes if block.shape[axis] == count]
        subsets = (
            some for size in range(len(fitting), 0, -1) for some in itertools.combinations(fitting, size)
        )
        yield from (Labelling(count, subset) for subset in itertools.islice(subsets, MOST_OF_A_COUNT))
    for spare, count in itertools.product(range(len(columns)), COUNTS):
        if (length := len(columns) - spare) % count == 0:
            for run in (columns[:length], columns[spare:])[: 1 + bool(spare)]:
                yield Labelling(count, ((run.view(-1, count), 1),))
                if length > count:
                    yield Labelling(count, ((run.view(count, -1), 0),))


def _kinds(draws: Tensor, others: Tensor) -> Tensor:
    """Numbers the first chain's components, alike where the chains swap them.

    `draws` is `[chains, length, keys, count]`. All are alike if some key shows that the chains and the
    `others` have one labelling.
    """

    def are_lowest(values: Tensor) -> Tensor:
        """`[..., keys, cuts, count]`: whether each component is among the lowest 1, 2, ..."""
        ranks = values.argsort().argsort()
        return ranks[..., None, :] < torch.arange(1, ranks.shape[-1], device=ranks.device)[:, None]

    start, middle, end = (are_lowest(draws[:, time]) for time in (0, draws.shape[1] // 2, -1))
    holds = torch.cat([start != middle, middle != end]).any(3).float().mean(0) < STUCK
    first = are_lowest(draws[0].median(0).values)
    shares = [((rows != first).any(3) & holds).any(2).float().mean(0) for rows in (end, are_lowest(others))]
    is_disputed = (torch.maximum(*shares) > ELSEWHERE) | ~holds.any(1)
    places = (first & holds[..., None]).sum(1) * is_disputed.all()
    return places.unique(dim=1, return_inverse=True)[1]


def _clearest(draws: Tensor) -> Tensor:
    """The key in which the components lie furthest apart, for how much each of them moves."""
    spread, movement = draws.mean(1).var(2).mean(0), draws.var(1).mean((0, 2))
    return (spread / movement).nan_to_num(0).argmax()


def _advice(like: Particles, labelling: Labelling, key: Tensor) -> str:
    names = column_names(like)
    owners = [name.partition("[")[0] for name in names]
    moved = ", ".join(
        dict.fromkeys(owners[i] for block, _ in labelling.axes for i in block.flatten().tolist())
    )
    entries, owner = [names[column] for column in key], owners[key[0]]
    how = f"Give {owner}"
    if entries != [name for name, other in zip(names, owners, strict=True) if other == owner]:
        how = f"Make {entries[0]}, {entries[1]}, ..., {entries[-1]} one parameter of a dict, and give it"
    return (
        f"the potential is unchanged when the {labelling.count} components in {moved} swap labels, which "
        f"makes up to {math.factorial(labelling.count):.4g} equal modes, too many to weigh. {how} "
        "bayes_svgd.constraints.ordered in constraints= (positive_ordered if it must be positive), and sort "
        "its start with .sort().values. If some components overlap or are nearly empty, use fewer too."
    )

"""What every model shares: the potential of a minibatch, and predictions in bounded memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ._checks import check_count
from ._particles import MarkedModule, Particles, as_index, at_least_float32
from .likelihoods import ClassLikelihood, Likelihood
from .prediction import Prediction, concatenate

Result = TypeVar("Result")


class ParticleModel(MarkedModule):
    """A model whose parameters all have one row a particle. `particles=` chooses m of the n rows."""

    def __init__(self, num_particles: int, num_data: int | None, likelihood: Likelihood | None) -> None:
        super().__init__()
        self.num_particles = check_count("num_particles", num_particles)
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.likelihood = likelihood

    def forward(self, inputs: Any, particles: Particles = None, *, targets: Tensor | None = None) -> Any:
        """The outputs `[m, rows, ...]`; or, given `targets`, the potential `[m]`.

        Wrappers such as DistributedDataParallel and torch.compile act on `forward` alone, so call them
        with `targets=` in place of `potential`.
        """
        index = as_index(particles)
        if targets is None:
            return self._outputs(inputs, index)
        return self._potential(inputs, targets, index)

    def potential(self, inputs: Any, targets: Tensor, particles: Particles = None) -> Tensor:
        """F = -log prior - (num_data / rows) sum of log p(target | input), up to a constant; `[m]`."""
        if not isinstance(targets, Tensor):
            raise TypeError(f"targets must be a tensor, got {type(targets).__name__}. Use torch.as_tensor.")
        return self(inputs, particles, targets=targets)

    def predict(
        self, inputs: Any, particles: Particles = None, *, level: float = 0.9, block_rows: int | None = None
    ) -> Prediction:
        """Predictive means, central intervals of probability `level`, and the two kinds of uncertainty.

        Like `predict_proba` and `log_likelihood`, it runs in eval mode, without gradients, on `block_rows`
        rows at a time.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1 (0.9 for a 90% interval), got {level!r}.")
        likelihood = self._require_likelihood()
        return concatenate(
            self._map_blocks(
                lambda outputs, _: likelihood.summarise(outputs, level, particles),
                inputs,
                particles,
                block_rows,
            )
        )

    def predict_proba(
        self, inputs: Any, particles: Particles = None, *, block_rows: int | None = None
    ) -> Tensor:
        """Class probabilities averaged over the particles, `[rows, classes]` (two columns if binary)."""
        likelihood = self._require_likelihood()
        if not isinstance(likelihood, ClassLikelihood):
            raise TypeError(f"predict_proba needs classes, not a {type(likelihood).__name__}. Use predict().")
        return torch.cat(
            self._map_blocks(lambda outputs, _: likelihood.mean_probs(outputs), inputs, particles, block_rows)
        )

    def log_likelihood(
        self, inputs: Any, targets: Tensor, particles: Particles = None, *, block_rows: int | None = None
    ) -> Tensor:
        """Mean over rows of log[(1/m) sum over particles of p(target | input)], a scalar, in log space."""
        likelihood = self._require_likelihood()
        if len(targets) != _count_rows(inputs) or len(targets) == 0:
            raise ValueError(
                f"Got {_count_rows(inputs)} input rows and {len(targets)} targets; "
                "pass equally many, and at least one."
            )

        def score(outputs: Tensor, rows: slice) -> Tensor:
            return likelihood.log_prob(outputs, targets[rows], particles).logsumexp(0) - math.log(
                len(outputs)
            )

        return torch.cat(self._map_blocks(score, inputs, particles, block_rows)).mean()

    def _outputs(self, inputs: Any, particles: slice | Tensor | None) -> Any:
        raise NotImplementedError

    def _potential(self, inputs: Any, targets: Tensor, particles: slice | Tensor | None) -> Tensor:
        raise NotImplementedError

    def _default_block_rows(self) -> int:
        return 256

    def _require_likelihood(self) -> Likelihood:
        if self.likelihood is None:
            raise ValueError(
                "This model has no likelihood. Build it with one, such as "
                "ParticleModule(module, n, likelihood=CategoricalLikelihood(), num_data=len(dataset))."
            )
        return self.likelihood

    def _minibatch_scale(self, targets: Tensor) -> float:
        if self.num_data is None:
            raise ValueError(
                "The potential needs num_data, the number of training rows. Pass it to the model."
            )
        if targets.dim() == 0 or len(targets) == 0:
            raise ValueError(
                f"A minibatch needs at least one row, got targets of shape {list(targets.shape)}."
            )
        return self.num_data / len(targets)

    def _logits(self, inputs: Any, particles: slice | Tensor | None) -> Tensor:
        """The outputs as a likelihood takes them."""
        outputs = self._outputs(inputs, particles)
        if not isinstance(outputs, Tensor):
            raise TypeError(
                f"A likelihood needs the module to return one tensor, got a {type(outputs).__name__}. "
                "Wrap it in a module that returns only the prediction."
            )
        return at_least_float32(outputs)

    def _map_blocks(
        self,
        function: Callable[[Tensor, slice], Result],
        inputs: Any,
        particles: Particles,
        block_rows: int | None,
    ) -> list[Result]:
        size = self._default_block_rows() if block_rows is None else check_count("block_rows", block_rows)
        index, num_rows = as_index(particles), _count_rows(inputs)

        def run(rows: slice) -> Result:
            block = tree_map_only(Tensor, lambda values: values[rows], inputs)
            outputs = self._logits(block, index)
            if len(outputs) == 0:
                raise ValueError(f"particles={particles} chooses none of {self.num_particles} particles.")
            if outputs.shape[1:2] != (_count_rows(block),):
                raise ValueError(
                    f"{_count_rows(block)} input rows gave outputs of shape {list(outputs.shape[1:])}. "
                    "Dimension 0 of the module's inputs and outputs must count rows (batch_first=True)."
                )
            return function(outputs, rows)

        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            with torch.no_grad():
                return [run(slice(start, start + size)) for start in range(0, max(num_rows, 1), size)]
        finally:
            for module, training in modes:
                module.training = training


def _count_rows(inputs: Any) -> int:
    lengths = {len(leaf) for leaf in tree_leaves(inputs) if isinstance(leaf, Tensor)}
    if not lengths:
        raise TypeError(f"inputs must be a tensor, got {type(inputs).__name__}. Use torch.as_tensor.")
    if len(lengths) > 1:
        raise ValueError(f"All input tensors need the same number of rows, got {sorted(lengths)}.")
    return lengths.pop()

"""What every model shares: the potential of a minibatch, and predictions in bounded memory."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from bayes_svgd._core.arguments import check_count, check_level
from bayes_svgd.models.likelihoods import ClassLikelihood, Likelihood
from bayes_svgd.models.observed import Given, Observed, check_targets, observe
from bayes_svgd.models.prediction import Prediction, concatenate
from bayes_svgd.models.selection import Selection, as_index, at_least_float32

Result = TypeVar("Result")


class ParticleModel(nn.Module):
    """A model whose parameters all have one row a particle. `particles=` chooses m of the n rows."""

    def __init__(self, num_particles: int, num_data: int | None) -> None:
        super().__init__()
        self.num_particles = check_count("num_particles", num_particles)
        self.num_data = None if num_data is None else check_count("num_data", num_data)
        self.likelihood: Likelihood | None = None

    def forward(
        self,
        inputs: Any,
        particles: Selection = None,
        *,
        targets: Tensor | None = None,
        weights: Tensor | None = None,
        given: Given = None,
    ) -> Any:
        """The outputs `[m, rows, ...]`; or, given `targets`, the potential `[m]`.

        Wrappers such as DistributedDataParallel and torch.compile act on `forward` alone, so call them
        with `targets=` in place of `potential`.
        """
        index = as_index(particles)
        if targets is not None:
            return self._potential(inputs, observe(targets, weights, given), index)
        if weights is not None or given is not None:
            raise ValueError("weights= and given= belong to the potential, so they need targets= too.")
        return self._outputs(inputs, index)

    def potential(
        self,
        inputs: Any,
        targets: Tensor,
        particles: Selection = None,
        *,
        weights: Tensor | None = None,
        given: Given = None,
    ) -> Tensor:
        """F = -log prior - (num_data / rows) sum of weight x log p(target | input), up to a constant; `[m]`.

        Args:
            weights: `[rows]`, at least 0. A row of weight 2 counts as two copies of it. They are not
                normalised, and `num_data` still counts rows.
            given: other known values of each row, which the likelihood takes as keywords.
        """
        check_targets(targets)
        return self(inputs, particles, targets=targets, weights=weights, given=given)

    def predict(
        self, inputs: Any, particles: Selection = None, *, level: float = 0.9, block_rows: int | None = None
    ) -> Prediction:
        """Predictive means, central intervals of probability `level`, and the two kinds of uncertainty.

        Like `predict_proba` and `log_likelihood`, it runs in eval mode, without gradients, on `block_rows`
        rows at a time.
        """
        check_level(level)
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
        self, inputs: Any, particles: Selection = None, *, block_rows: int | None = None
    ) -> Tensor:
        """Class probabilities averaged over the particles, `[rows, classes]` (two columns if binary)."""
        likelihood = self._require_likelihood()
        if not isinstance(likelihood, ClassLikelihood):
            raise TypeError(f"predict_proba needs classes, not a {type(likelihood).__name__}. Use predict().")
        return torch.cat(
            self._map_blocks(lambda outputs, _: likelihood.mean_probs(outputs), inputs, particles, block_rows)
        )

    def predict_cdf(
        self, inputs: Any, targets: Tensor, particles: Selection = None, *, block_rows: int | None = None
    ) -> Tensor:
        """P(y <= target | input), shaped as `targets`; uniform on [0, 1] if a regression is calibrated."""
        likelihood = self._require_likelihood()
        _check_paired(inputs, targets)

        def cdf(outputs: Tensor, rows: slice) -> Tensor:
            return likelihood.cdf(outputs, targets[rows], particles).mean(0)

        return torch.cat(self._map_blocks(cdf, inputs, particles, block_rows)).view(targets.shape)

    def log_likelihood(
        self,
        inputs: Any,
        targets: Tensor,
        particles: Selection = None,
        *,
        per_row: bool = False,
        block_rows: int | None = None,
    ) -> Tensor:
        """log[(1/m) sum over particles of p(target | input)], in log space; its mean, or `[rows]`."""
        likelihood = self._require_likelihood()
        _check_paired(inputs, targets)

        def score(outputs: Tensor, rows: slice) -> Tensor:
            log_probs = likelihood(outputs, targets[rows], particles)
            return log_probs.logsumexp(0) - math.log(len(outputs))

        scores = torch.cat(self._map_blocks(score, inputs, particles, block_rows))
        return scores if per_row else scores.mean()

    def _adopt_likelihood(self, likelihood: Likelihood, like: Tensor) -> None:
        """Keep a copy, so that two models never share a learnt precision."""
        if not isinstance(likelihood, Likelihood):
            raise TypeError(
                f"likelihood must be an instance such as GaussianLikelihood(), got {likelihood!r}."
            )
        self.likelihood = copy.deepcopy(likelihood)
        self.likelihood.allocate(self.num_particles, like)

    def _outputs(self, inputs: Any, particles: slice | Tensor | None) -> Any:
        raise NotImplementedError

    def _potential(self, inputs: Any, observed: Observed, particles: slice | Tensor | None) -> Tensor:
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
        rows = targets.shape[0]
        if rows > self.num_data and not torch.compiler.is_compiling():
            warnings.warn(
                f"A minibatch has {rows} rows, but num_data is {self.num_data}. It must count the training "
                "rows (len(dataset), not len(loader)), or the posterior comes out too wide.",
                stacklevel=2,
            )
        return self.num_data / rows

    def _for_likelihood(self, outputs: Any) -> Tensor:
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
        particles: Selection,
        block_rows: int | None,
    ) -> list[Result]:
        size = self._default_block_rows() if block_rows is None else check_count("block_rows", block_rows)
        index, num_rows = as_index(particles), count_rows(inputs)
        virtual = max(getattr(parameter, "virtual_rows", 0) for parameter in self.parameters())
        if index is None and virtual:
            warnings.warn(
                f"This prediction includes the {virtual} virtual particles of VPSVGD, which are no part of "
                f"its posterior. Pass particles=slice({virtual}, None).",
                stacklevel=3,
            )

        def run(rows: slice) -> Result:
            block = tree_map_only(Tensor, lambda values: values[rows], inputs)
            outputs = self._for_likelihood(self._outputs(block, index))
            if len(outputs) == 0:
                raise ValueError(f"particles={particles} chooses none of {self.num_particles} particles.")
            if outputs.shape[1:2] != (count_rows(block),):
                raise ValueError(
                    f"{count_rows(block)} input rows gave outputs of shape {list(outputs.shape[1:])}. "
                    "Dimension 0 of the module's inputs and outputs must count rows (batch_first=True)."
                )
            return function(outputs, rows)

        with self._evaluating(), torch.no_grad():
            return [run(slice(start, start + size)) for start in range(0, max(num_rows, 1), size)]

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Eval mode for a while; then each layer gets its own mode back."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            yield
        finally:
            for module, training in modes:
                module.training = training


def count_rows(inputs: Any) -> int:
    lengths = {len(leaf) for leaf in tree_leaves(inputs) if isinstance(leaf, Tensor)}
    if not lengths:
        raise TypeError(f"inputs must be a tensor, got {type(inputs).__name__}. Use torch.as_tensor.")
    if len(lengths) > 1:
        raise ValueError(f"All input tensors need the same number of rows, got {sorted(lengths)}.")
    return lengths.pop()


def _check_paired(inputs: Any, targets: Tensor) -> None:
    check_targets(targets)
    if len(targets) != count_rows(inputs):
        raise ValueError(
            f"Got {count_rows(inputs)} input rows but {len(targets)} targets; pass one for each."
        )

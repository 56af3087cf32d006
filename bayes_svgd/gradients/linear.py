"""Handing a built-in linear model and its data to the native gradient."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_svgd._core.untouched import is_untouched
from bayes_svgd.gradients.base import Batch, Batches, Rows, positions_of, set_grads
from bayes_svgd.kernels import RBF
from bayes_svgd.models import (
    BayesianLinearRegression,
    BayesianLogisticRegression,
    BayesianSoftmaxRegression,
    BernoulliLikelihood,
    CategoricalLikelihood,
    GaussianLikelihood,
)
from bayes_svgd.models.checks import check_labels
from bayes_svgd.optim.multi_step import Feed, MultiStep, NativeCall
from bayes_svgd.stein import fused

# A subclass may change the potential, so only these exact types count. In the order of the kernel's kinds.
_KINDS = [
    (BayesianLogisticRegression, BernoulliLikelihood),
    (BayesianSoftmaxRegression, CategoricalLikelihood),
    (BayesianLinearRegression, GaussianLikelihood),
]
MOST_WORK_ON_ONE_THREAD = 50_000_000
"""Multiply-adds. Beyond them torch's threads, if it has several, outweigh its overhead."""


class LinearGradient:
    """A `Gradient`, for `theta` and any learnt noise of a built-in linear model."""

    def __init__(self, target: Any) -> None:
        self._model = target
        self._room: tuple[torch.dtype | None, int] = None, 0

    def applies_to(self, tensors: list[Tensor]) -> bool:
        model = self._model
        kinds = type(model), type(getattr(model, "likelihood", None))
        if kinds not in _KINDS or torch.is_autocast_enabled("cpu") or not is_untouched(model, *tensors):
            return False
        noise = model.likelihood.precision.log_value if kinds[1] is GaussianLikelihood else None
        own = [model.theta] if noise is None else [model.theta, noise]
        # An optimizer's tensors, the model's parameters and those of the formula must all be the same.
        if not list(map(id, tensors)) == list(map(id, model.parameters())) == list(map(id, own)):
            return False
        if not model.likelihood._is_plain(kinds[1]) or (noise is not None and noise.shape[1:] != (1,)):
            return False
        if not all(tensor.requires_grad for tensor in tensors) or fused.obstacle(tensors, RBF()):
            return False
        self._tensors, self._kind = tensors, _KINDS.index(kinds)
        self._make_room(1)  # loads the code before any clock runs
        return True

    def backward(self, rows: Rows, batch: Batch) -> bool:
        positions = [tensor.contiguous() for tensor in positions_of(self._tensors, rows)]
        gradients = self._bind(positions)
        if is_served := self._point_at(batch):
            self._function(None, self._context.ctypes.data, 0, len(positions[0]))
            set_grads(self._tensors, rows, gradients)
        return is_served

    def feed(self, steps: MultiStep, batches: Batches) -> Feed | None:
        gradients, coming = self._bind(steps.positions), batches.coming(steps.length)
        if coming and not self._point_at(*coming[:2]):
            return None
        context, sources = self._context.ctypes.data, len(gradients[0])

        def at(step: int) -> list[Tensor] | None:
            if not coming and not self._point_at(batches.batch(step)):
                return None
            self._function(None, context, step, sources)
            return gradients

        if not coming:
            return Feed(steps.length, at)
        return Feed(coming[2], at, NativeCall(self._address, self._context, gradients))

    def _make_room(self, particles: int) -> None:
        """Load the kernel, and give it scratch memory for at least so many particles."""
        model = self._model
        if self._room[0] == model.theta.dtype and self._room[1] >= particles:
            return
        from bayes_svgd.gradients import linear_kernel as kernel
        from bayes_svgd.native.compiling import c_function
        from bayes_svgd.native.layout import aligned_zeros, padded

        self._kernel, dtype = kernel, model.theta.detach().numpy().dtype
        with fused.announced():
            self._address: int = c_function(kernel.linear_gradient, dtype).address
        self._function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)(self._address)
        outputs, depth = getattr(model, "num_classes", 1), model.in_features + 1
        # A product takes the design's columns four at a time, which may be more than a vector.
        slots, columns = padded(particles, dtype), padded(-(-depth // 4) * 4, dtype)
        width, tile = outputs * slots, kernel.TILE
        shapes = [(6,), (depth, width), (tile, columns), (tile, width), (columns, width), (width, columns)]
        self._scratch = [aligned_zeros(dtype, *shape) for shape in (*shapes, (slots,))]
        self._context = np.zeros(kernel.CONTEXT_SIZE, np.int64)
        self._context[: kernel.ROWS] = self._kind, outputs, depth - 1, slots, columns
        self._context[kernel.NUMBERS :] = [array.ctypes.data for array in self._scratch]
        self._room = model.theta.dtype, slots

    def _bind(self, positions: Sequence[Tensor]) -> list[Tensor]:
        """Where the kernel will leave the gradients at contiguous `positions`. Keep both alive."""
        self._make_room(len(positions[0]))
        gradients = [torch.empty_like(tensor) for tensor in positions]
        addresses = [part.data_ptr() for pair in zip(positions, gradients, strict=True) for part in pair]
        self._context[self._kernel.THETA : self._kernel.NUMBERS] = [*addresses, 0, 0][:4]
        return gradients

    def _point_at(self, batch: Batch, order: Tensor | None = None) -> bool:
        """Use the rows `order[t]` of (inputs, targets) at step t, or always all of them.

        False if they are anything but plain and valid: the model's own potential then deals with them.
        """
        model, kernel, dtype = self._model, self._kernel, self._model.theta.dtype
        if len(batch) != 2 or not all(isinstance(t, Tensor) and _is_plain_data(t) for t in batch):
            return False
        inputs, targets = batch
        if inputs.shape[1:] != (model.in_features,) or targets.shape not in (
            (len(inputs),),
            (len(inputs), 1),
        ):
            return False
        rows, advance = (len(inputs), 0) if order is None else (order.shape[1],) * 2
        work = rows * self._room[1] * model.theta.shape[1]
        if not 0 < rows <= model.num_data or (work > MOST_WORK_ON_ONE_THREAD and torch.get_num_threads() > 1):
            return False
        if order is not None:
            order = order.reshape(-1).contiguous()
            targets = targets.index_select(0, order)
        if self._kind != kernel.NORMAL:
            try:
                check_labels(targets, getattr(model, "num_classes", 2))
            except ValueError:
                return False
        if inputs.dtype != dtype or inputs.stride(1) != 1:
            inputs, order = (inputs if order is None else inputs[order]).to(dtype).contiguous(), None
        self._data = inputs, order, targets.to(dtype).contiguous()
        addresses = [0 if tensor is None else tensor.data_ptr() for tensor in self._data]
        self._context[kernel.ROWS : kernel.THETA] = rows, advance, inputs.stride(0), len(targets), *addresses
        noise = model.likelihood.precision if self._kind == kernel.NORMAL else None
        self._scratch[0][:] = (
            model.num_data / rows,
            model.prior_rate,
            model.prior_shape + (model.theta.shape[1] - 1) / 2,
            *((1, 1, 1) if noise is None else (noise.shape, noise.rate, noise.start)),
        )
        return True


def _is_plain_data(tensor: Tensor) -> bool:
    is_dense = tensor.layout is torch.strided and not tensor.is_complex() and not tensor.is_neg()
    return fused.is_plain(tensor) and is_dense and tensor.ndim > 0 and not tensor.requires_grad

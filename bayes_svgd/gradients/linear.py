"""Handing a built-in linear model and its data to the native gradient."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
from bayes_svgd.stein import fused

# A subclass may change the potential, so only these exact types count. In the order of the kernel's kinds.
_KINDS = [
    (BayesianLogisticRegression, BernoulliLikelihood),
    (BayesianSoftmaxRegression, CategoricalLikelihood),
    (BayesianLinearRegression, GaussianLikelihood),
]
MOST_WORK_ON_ONE_THREAD = 50_000_000
"""Multiply-adds. Beyond them torch's threads, if it has several, outweigh its overhead."""


def native_parameters(model: Any) -> list[Tensor] | None:
    """`theta` and any learnt noise, if the native gradient is this model's."""
    if (type(model), type(getattr(model, "likelihood", None))) not in _KINDS or torch.is_autocast_enabled(
        "cpu"
    ):
        return None
    if not getattr(model, "_has_plain_likelihood", True):
        return None
    tensors = list(model.parameters())
    is_hooked = any(m._forward_hooks or m._forward_pre_hooks or m._backward_hooks for m in model.modules())
    if is_hooked or any(not t.requires_grad or t._backward_hooks for t in tensors):
        return None
    return None if fused.obstacle(tensors, RBF()) else tensors


class LinearGradient:
    """For up to `slots` particles of a model with `native_parameters`. `bind` and `point_at` come first."""

    def __init__(self, model: Any, slots: int) -> None:
        from bayes_svgd.gradients import linear_kernel as kernel
        from bayes_svgd.native.compiling import c_function
        from bayes_svgd.native.layout import aligned_zeros, padded

        self._model, self._kernel, self.slots, self.dtype = model, kernel, slots, model.theta.dtype
        dtype = model.theta.detach().numpy().dtype
        with fused.announced():
            self.address: int = c_function(kernel.linear_gradient, dtype).address
        self._function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)(self.address)
        self._kind = _KINDS.index((type(model), type(model.likelihood)))
        outputs, depth = getattr(model, "num_classes", 1), model.in_features + 1
        # A product takes the design's columns four at a time, which may be more than a vector.
        slots, columns = padded(slots, dtype), padded(-(-depth // 4) * 4, dtype)
        width, tile = outputs * slots, kernel.TILE
        shapes = [(6,), (depth, width), (tile, columns), (tile, width), (columns, width), (width, columns)]
        self._scratch = [aligned_zeros(dtype, *shape) for shape in (*shapes, (slots,))]
        self.context = np.zeros(kernel.CONTEXT_SIZE, np.int64)
        self.context[: kernel.ROWS] = self._kind, outputs, depth - 1, slots, columns
        self.context[kernel.NUMBERS :] = [array.ctypes.data for array in self._scratch]

    def bind(self, positions: Sequence[Tensor], gradients: Sequence[Tensor]) -> None:
        """Contiguous `[K, ...]` tensors in the order of `native_parameters`, which the caller keeps alive."""
        addresses = [part.data_ptr() for pair in zip(positions, gradients, strict=True) for part in pair]
        self.context[self._kernel.THETA : self._kernel.NUMBERS] = [*addresses, 0, 0][:4]

    def point_at(self, batch: Sequence[Any], order: Tensor | None = None) -> bool:
        """Use the rows `order[t]` of (inputs, targets) at step t, or always all of them.

        False if they are anything but plain and valid: the model's own potential then deals with them.
        """
        model, kernel = self._model, self._kernel
        if len(batch) != 2 or not all(isinstance(t, Tensor) and _is_plain_data(t) for t in batch):
            return False
        inputs, targets = batch
        if inputs.shape[1:] != (model.in_features,) or targets.shape not in (
            (len(inputs),),
            (len(inputs), 1),
        ):
            return False
        rows, advance = (len(inputs), 0) if order is None else (order.shape[1],) * 2
        work = rows * self.slots * model.theta.shape[1]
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
        if inputs.dtype != self.dtype or inputs.stride(1) != 1:
            inputs, order = (inputs if order is None else inputs[order]).to(self.dtype).contiguous(), None
        self._data = inputs, order, targets.to(self.dtype).contiguous()
        addresses = [0 if tensor is None else tensor.data_ptr() for tensor in self._data]
        self.context[kernel.ROWS : kernel.THETA] = rows, advance, inputs.stride(0), len(targets), *addresses
        noise = model.likelihood.precision if self._kind == kernel.NORMAL else None
        self._scratch[0][:] = (
            model.num_data / rows,
            model.prior_rate,
            model.prior_shape + (model.theta.shape[1] - 1) / 2,
            *((1, 1, 1) if noise is None else (noise.shape, noise.rate, noise.start)),
        )
        return True

    def __call__(self, positions: Sequence[Tensor], batch: Sequence[Any]) -> list[Tensor] | None:
        """The gradients on one batch, or None where `point_at` refuses it."""
        if not self.point_at(batch):
            return None
        positions = [tensor.contiguous() for tensor in positions]
        gradients = [torch.empty_like(tensor) for tensor in positions]
        self.bind(positions, gradients)
        self._function(None, self.context.ctypes.data, 0, len(positions[0]))
        return gradients


def _is_plain_data(tensor: Tensor) -> bool:
    is_dense = tensor.layout is torch.strided and not tensor.is_complex() and not tensor.is_neg()
    return fused.is_plain(tensor) and is_dense and tensor.ndim > 0 and not tensor.requires_grad

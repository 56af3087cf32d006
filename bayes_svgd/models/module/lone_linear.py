"""A module that is one `nn.Linear`, for all particles in one matrix product. `vmap` makes one for each."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from bayes_svgd._core.untouched import is_untouched


def lone_linear_outputs(module: nn.Module, parameters: Mapping[str, Tensor], inputs: object) -> Tensor | None:
    """`[m, rows, outputs]` with the rows innermost in memory; None if the module might do more than that."""
    layer = module[0] if type(module) is nn.Sequential and len(module) == 1 else module
    if type(layer) is not nn.Linear or len(parameters) != 1 + (layer.bias is not None):
        return None
    weight, *bias = parameters.values()
    if type(inputs) is not Tensor or inputs.layout is not torch.strided or not is_untouched(module):
        return None
    if weight.dim() != 3 or inputs.shape[1:] != weight.shape[2:] or inputs.dtype is not weight.dtype:
        return None
    stacked = weight.flatten(0, 1)
    outputs = torch.addmm(bias[0].reshape(-1, 1), stacked, inputs.T) if bias else stacked @ inputs.T
    return outputs.unflatten(0, weight.shape[:2]).mT

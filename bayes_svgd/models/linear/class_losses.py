"""The classifiers' losses with their derivatives, for closed-form gradients. Both overwrite their input."""

import torch
from torch import Tensor

# exp(-40) is below float64's resolution of 1, and stopping there keeps slow denormals out of the products.
_NEGLIGIBLE_LOG = -40.0


def logistic_loss(against: Tensor) -> tuple[Tensor, Tensor]:
    """softplus(u) = u - log sigmoid(u) and its slope sigmoid(u), for logits u of the wrong class."""
    wrong = against.clamp_min_(_NEGLIGIBLE_LOG).sigmoid()
    return against.sub_(wrong.log()), wrong


def softmax_loss(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The cross-entropy `[m, rows]`, and its slope softmax - one-hot, for `[m, classes, rows]` logits.

    With the rows innermost, softmax vectorises however few the classes are.
    """
    logits.sub_(logits.amax(1, keepdim=True))
    index = labels.expand(len(logits), 1, -1)
    chosen = logits.gather(1, index)
    totals = logits.clamp_min_(_NEGLIGIBLE_LOG).exp_().sum(1, keepdim=True)
    is_label = torch.zeros_like(logits[:1]).scatter_(1, index[:1], 1.0)
    logits.div_(totals).sub_(is_label)
    return totals.log_().sub_(chosen)[:, 0], logits

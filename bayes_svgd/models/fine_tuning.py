"""Recognising adapters: small trainable parts that at first leave a frozen model's predictions alone."""

from torch import Tensor, nn

from bayes_svgd.models.layout import Layout, fetch


def has_adapters(module: nn.Module, layout: Layout) -> bool:
    """Whether the trainable weights adjust frozen ones. A new head on a frozen backbone does not."""
    if not layout.frozen:
        return False
    if any("peft_config" in vars(layer) for layer in module.modules()):
        return True
    frozen, trainable = (
        sum(fetch(module, name).numel() for name in names) for names in (layout.frozen, layout.parameters)
    )
    return frozen > trainable and any(_adjusts(layer) for layer in module.modules())


def silent_factors(module: nn.Module, layout: Layout) -> list[str]:
    """The matrices whose low-rank partner is zero, as LoRA's A is. Redrawing them changes no output."""
    matrices = {name: value for name in layout.parameters if (value := fetch(module, name)).dim() >= 2}
    found = []
    for name, zero in matrices.items():
        if zero.any():
            continue
        path = name
        while path:  # outwards, as far as the layer that holds the frozen weights
            path = path.rpartition(".")[0]
            prefix = f"{path}." if path else ""
            near = [other for other in matrices if other != name and other.startswith(prefix)]
            if len(near) == 1 and _rank(matrices[near[0]]) == _rank(zero) and matrices[near[0]].any():
                found += near
            if near or any(frozen.startswith(prefix) for frozen in layout.frozen):
                break
    return found


def _adjusts(layer: nn.Module) -> bool:
    own = list(layer.parameters(recurse=False))
    trainable = [parameter for parameter in own if parameter.requires_grad]
    if not trainable:
        return False
    if len(trainable) < len(own):  # beside frozen weights, as when only biases are tuned
        return True
    if any(parameter.dim() >= 2 and _is_neutral(parameter) for parameter in trainable):
        return True
    # A gate at 0 or a scale at 1, but not the gain of a normalisation layer, which knows how to reset it.
    return not hasattr(layer, "reset_parameters") and all(map(_is_neutral, trainable))


def _is_neutral(value: Tensor) -> bool:
    return not value.any() or bool((value == 1).all())


def _rank(matrix: Tensor) -> int:
    return min(matrix.shape[:2])

"""What a device can do."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch


@cache
def has_float64(device: torch.device) -> bool:
    """Apple's MPS, for one, has none."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    has_autocast = torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type, enabled=False) if has_autocast else nullcontext()

"""The learning rates of the coming steps."""

from contextlib import suppress

import numpy as np
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


class RatesAhead:
    """Steps a scheduler ahead in a tight loop, which costs a fraction of stepping it between native steps.

    Attributes:
        values: `[steps, tensors]`. They end before a scheduler's error or an lr that is no finite float of at
            least 0, which an ordinary step then meets at the right time.
    """

    def __init__(self, optimizer: Optimizer, scheduler: LRScheduler | None, steps: int) -> None:
        self._scheduler, self._groups, self._ahead = scheduler, optimizer.param_groups, 0
        rates = [group["lr"] for group in self._groups]
        if not all(isinstance(rate, float | int) for rate in rates):  # a scheduler changes a tensor in place
            rates = rates * steps if scheduler is None else []
        elif scheduler is None:
            rates *= steps
        else:
            self._saved = scheduler.state_dict(), [dict(group) for group in self._groups]
            with suppress(Exception):
                for _ in range(steps - 1):
                    self._ahead += 1
                    scheduler.step()
                    for group in self._groups:
                        rates.append(group["lr"])
        by_group = np.array(rates, np.float64).reshape(-1, len(self._groups))
        usable = np.cumprod(((by_group >= 0) & np.isfinite(by_group)).all(1)).sum()
        self.values = np.repeat(by_group[:usable], [len(group["params"]) for group in self._groups], 1)

    def settle(self, taken: int) -> None:
        """Leave the scheduler as if it had been stepped after each of the `taken` steps."""
        if self._scheduler is None:
            return
        if self._ahead and self._ahead >= taken:
            self._scheduler.load_state_dict(self._saved[0])
            for group, saved in zip(self._groups, self._saved[1], strict=True):
                group.update(saved)
            self._ahead = 0
        for _ in range(taken - self._ahead):
            self._scheduler.step()

"""How good are the particles, and the predictions made from them? Plots are in `diagnostics.plots`."""

from .calibration import expected_calibration_error
from .collapse import spread
from .discrepancy import ksd, mmd

__all__ = ["expected_calibration_error", "ksd", "mmd", "spread"]

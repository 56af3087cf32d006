"""How good are the particles, and the predictions made from them? Plots are in `diagnostics.plots`."""

from bayes_svgd.diagnostics.calibration import expected_calibration_error
from bayes_svgd.diagnostics.collapse import spread
from bayes_svgd.diagnostics.discrepancy import ksd, mmd

__all__ = ["expected_calibration_error", "ksd", "mmd", "spread"]

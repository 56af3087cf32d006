"""The warning of a run that did not converge."""

import sys


class ConvergenceWarning(UserWarning):
    """The particles should not be trusted as a posterior."""


def category() -> type[Warning]:
    """A filter on scikit-learn's class can exist only once that is loaded, which is too slow to do here."""
    if "sklearn.exceptions" not in sys.modules:
        return ConvergenceWarning
    from bayes_svgd.inference.convergence import joint_warning

    return joint_warning.ConvergenceWarning

"""The warning that a filter on either our class or scikit-learn's catches."""

from sklearn import exceptions

from bayes_svgd.inference.convergence import warning


class ConvergenceWarning(warning.ConvergenceWarning, exceptions.ConvergenceWarning):
    """The particles should not be trusted as a posterior."""

"""The warning that a filter on either our class or scikit-learn's catches."""

from sklearn import exceptions

from bayes_svgd.inference import sampling


class ConvergenceWarning(sampling.ConvergenceWarning, exceptions.ConvergenceWarning):
    """The particles should not be trusted as a posterior."""

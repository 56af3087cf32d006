"""From a potential to a posterior in one call."""

from bayes_svgd.inference.adapters import from_model, from_numpy, from_pyro
from bayes_svgd.inference.convergence.warning import ConvergenceWarning
from bayes_svgd.inference.evidence.estimate import log_evidence
from bayes_svgd.inference.many.sampling import sample_many
from bayes_svgd.inference.posterior import Posterior
from bayes_svgd.inference.sampling import sample
from bayes_svgd.inference.tall.potential import from_rows

__all__ = [
    "ConvergenceWarning",
    "Posterior",
    "from_model",
    "from_numpy",
    "from_pyro",
    "from_rows",
    "log_evidence",
    "sample",
    "sample_many",
]

"""The samplers, as torch optimizers."""

from bayes_svgd.optim.checks import NonFiniteError
from bayes_svgd.optim.gb_svgd import GBSVGD
from bayes_svgd.optim.noisy import NoisySVGD
from bayes_svgd.optim.svgd import SVGD
from bayes_svgd.optim.theory import gb_budget, paper_step_size, uniform_ball, vp_budget
from bayes_svgd.optim.transport import Transport
from bayes_svgd.optim.vp_svgd import VPSVGD
from bayes_svgd.optim.whitened import WhitenedSVGD

__all__ = [
    "GBSVGD",
    "SVGD",
    "VPSVGD",
    "NoisySVGD",
    "NonFiniteError",
    "Transport",
    "WhitenedSVGD",
    "gb_budget",
    "paper_step_size",
    "uniform_ball",
    "vp_budget",
]

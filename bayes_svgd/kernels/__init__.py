"""Radial kernels and their bandwidth rules."""

from bayes_svgd.kernels.base import Kernel
from bayes_svgd.kernels.radial import IMQ, RBF, Laplace, Matern32, Matern52

__all__ = ["IMQ", "RBF", "Kernel", "Laplace", "Matern32", "Matern52"]

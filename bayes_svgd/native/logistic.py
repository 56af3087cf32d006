"""The logistic loss in compiled code: softplus(u), where u is the logit of the wrong class."""

from bayes_svgd.native.compiling import inlined
from bayes_svgd.native.layout import Array
from bayes_svgd.native.simd import VECTOR_BYTES, Vector, exp_minus, lanes, magnitude, muladd, splat, where


@inlined
def sigmoid(x: Vector) -> Vector:
    """1 / (1 + exp(-x)), the slope of softplus. It keeps its digits when small."""
    small = exp_minus(magnitude(x))
    return where(x < 0, small, 1) / (small + 1)


@inlined
def softplus(x: Vector, like: Array) -> Vector:
    """max(x, 0) + log(1 + s), with s = exp(-|x|).

    log(1 + s) = 2 atanh(s / (2 + s)), whose series gains three bits a term for s up to 1.
    """
    small = exp_minus(magnitude(x))
    z, series = small / (small + 2), splat(like, 0)
    for term in range(2 * VECTOR_BYTES // lanes(like) - 1, -1, -1):
        series = muladd(series, z * z, 2 / (2 * term + 1))
    return muladd(series, z, where(x < 0, 0, x))

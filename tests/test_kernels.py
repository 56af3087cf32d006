"""One contract that every kernel passes."""

import math

import numpy as np
import pytest
import reference
import torch

import bayes_svgd as bs

NAMES = ["RBF", "IMQ", "Laplace", "Matern32", "Matern52"]
every_kernel = pytest.mark.parametrize("name", NAMES)


@every_kernel
@pytest.mark.parametrize("rule", [0.4, "median", "median_log"])
@pytest.mark.parametrize("n", [6, 7, 140])
def test_gram_matrix_matches_the_formula_and_is_positive_definite(name, rule, n):
    x = torch.randn(n, 3, dtype=torch.float64)
    h = reference.bandwidth(name, rule, x.tolist(), n)
    expected = [[reference.kernel_and_gradient(name, a, b, h)[0] for b in x.numpy()] for a in x.numpy()[:6]]
    gram = getattr(bs, name)(rule)(x, x)
    np.testing.assert_allclose(gram[:6], expected, rtol=0, atol=1e-12)
    assert torch.linalg.eigvalsh(gram).min() > -1e-10


@every_kernel
def test_closed_form_derivatives_match_autograd(name):
    kernel = getattr(bs, name)()
    sq_dist = torch.logspace(-3, 2, 30, dtype=torch.float64)
    torch.testing.assert_close(kernel.slope(sq_dist, 0.7), bs.Kernel.slope(kernel, sq_dist, 0.7))
    torch.testing.assert_close(kernel.curvature(sq_dist, 0.7), bs.Kernel.curvature(kernel, sq_dist, 0.7))


@every_kernel
def test_finite_at_zero_and_far_away(name):
    kernel, sq_dist = getattr(bs, name)(), torch.tensor([0.0, 1e36])
    torch.testing.assert_close(kernel.value(sq_dist, 0.01), torch.tensor([1.0, 0.0]))
    assert kernel.slope(sq_dist, 0.01).isfinite().all()


@pytest.mark.parametrize("bandwidth", [0, -1.0, math.nan, math.inf, "mean", None, True])
def test_a_bad_bandwidth_is_repeated_in_the_error(bandwidth):
    with pytest.raises(ValueError, match=f"bandwidth must.*got {bandwidth!r}"):
        bs.RBF(bandwidth)


class OwnLaplace(bs.RBF):
    """Inherits from a built-in, whose derivative and compiled code must both be left behind."""

    squared_bandwidth = False

    def value(self, sq_dist, h):
        return torch.exp(-sq_dist.sqrt() / h)


def test_a_users_kernel_needs_only_its_value():
    x, gradient = torch.randn(2, 9, 3, dtype=torch.float64)
    expected = x.numpy() - reference.direction(x.numpy(), gradient.numpy(), range(9), "Laplace", "median")
    x = x.clone()
    x.grad = gradient
    bs.SVGD([x], lr=1.0, kernel=OwnLaplace(), step_rule="sgd").step()
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="OwnLaplace"):
        bs.SVGD([x], kernel=OwnLaplace(), backend="fused")


def test_a_kernel_that_gives_nan_is_named():
    class Broken(bs.Kernel):
        def value(self, sq_dist, h):
            return sq_dist.sin() / sq_dist

    x = torch.randn(5, 2)
    x.grad = x.clone()
    with pytest.raises(bs.NonFiniteError, match="Broken"):
        bs.SVGD([x], kernel=Broken()).step()
    assert torch.equal(x, x.grad)


def test_a_value_from_a_mixin_gets_its_own_derivative():
    class Cauchy:
        def value(self, sq_dist, h):
            return 1 / (1 + sq_dist / h)

    class Mixed(Cauchy, bs.RBF):
        pass

    assert Mixed().slope(torch.tensor([2.0]), 1.0).item() == pytest.approx(-1 / 9)

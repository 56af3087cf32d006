import math

import pytest
import torch
from torch.distributions import Gamma, MultivariateNormal, Normal, StudentT

import bayes_svgd as bs
from bayes_svgd._core.particles import column_names, flatten, unflatten
from bayes_svgd._core.potentials import value_and_gradient
from bayes_svgd.diagnostics import collapse


def test_spread_on_a_gaussian_is_the_mean_variance_ratio():
    factor = torch.randn(4, 4, dtype=torch.float64)
    target = MultivariateNormal(torch.full((4,), 3.0).double(), factor @ factor.T + torch.eye(4))
    x = torch.randn(2500, 4, dtype=torch.float64)
    expected = (target.precision_matrix @ x.T.cov(correction=0)).trace() / 4
    assert bs.spread(x, target) == pytest.approx(expected.item(), rel=1e-10)


@pytest.mark.parametrize("target", [StudentT(4.0), Gamma(6.0, 2.0)], ids=["heavy tails", "skewed"])
def test_spread_is_one_under_the_target_and_falls_with_collapse(target):
    x = target.sample((20_000, 2))
    assert bs.spread(x, target) == pytest.approx(1, abs=0.04)
    assert bs.spread(x.mean(0) + 0.3 * (x - x.mean(0)), target) < 0.25


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_gradients_come_without_side_effects_in_any_mode(mode):
    weight = torch.nn.Parameter(torch.tensor([1.0, 3.0]))
    with mode():
        x = torch.randn(5, 2)
        values, gradient = value_and_gradient(lambda x: (weight * x**2).sum(-1), x)
        torch.testing.assert_close(gradient, 2 * weight * x)
    assert weight.grad is None
    assert not (x.requires_grad or values.requires_grad)


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: (x**2).sum(),
        lambda x: x**2,
        lambda x: (x**2).sum(-1, keepdim=True),
        lambda x: (x**2).sum(0),
        lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2,
        lambda x: x @ torch.eye(3) @ x,
        lambda x: torch.dot(x, x),
    ],
)
@pytest.mark.parametrize("count", [3, 10], ids=["n equals d", "n above d"])
def test_an_unbatched_potential_is_shown_how_to_batch(potential, count):
    with pytest.raises(ValueError, match=r"(?s)sum\(-1\).*torch.vmap"):
        bs.spread(torch.randn(count, 3), potential)


def test_the_advice_on_batching_works():
    x = torch.randn(10, 3)
    assert bs.spread(x, torch.vmap(lambda x: x @ x / 2)) == pytest.approx(
        x.var(0, correction=0).mean().item()
    )


def test_a_potentials_own_error_passes_through():
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        bs.spread(torch.randn(10, 3), lambda x: (x @ torch.eye(4)).sum(-1))


@pytest.mark.parametrize(
    ("potential", "error", "message"),
    [
        (lambda x: x.detach().sum(-1), ValueError, "no gradient"),
        (lambda x: 1.0, TypeError, "got float"),
        (lambda x: -x.log().sum(-1), ValueError, r"potential is not finite in 1 of 3 rows \(1\)"),
        (lambda x: (x - 1).abs().sqrt().sum(-1), ValueError, r"gradient is not finite in 1 of 3 rows \(0\)"),
        (MultivariateNormal(torch.zeros(2), torch.eye(2)), ValueError, r"need shape \[.*2\]"),
        (torch.ones(3), TypeError, "must be a function"),
    ],
)
def test_a_faulty_potential_is_named(potential, error, message):
    with pytest.raises(error, match=message):
        bs.spread(torch.tensor([[1.0], [-1.0], [2.0]]), potential)


def test_column_names_follow_the_flattening():
    particles = {"s": torch.randn(4), "w": torch.randn(4, 2, 3, dtype=torch.float64)}
    matrix, names = flatten(particles), column_names(particles)
    assert names[:3] == ["s", "w[0, 0]", "w[0, 1]"]
    assert torch.equal(matrix[:, names.index("w[1, 0]")], particles["w"][:, 1, 0])
    torch.testing.assert_close(unflatten(matrix, particles), particles, rtol=0, atol=0)


def test_a_narrow_and_a_wide_direction_cancel_in_the_mean_but_not_in_the_extremes():
    factor = torch.randn(4, 4, dtype=torch.float64) * torch.logspace(-3, 3, 4)[:, None]
    target = MultivariateNormal(torch.zeros(4).double(), factor @ factor.T)
    z = torch.randn(20_000, 4, dtype=torch.float64)
    found = bs.spread(z * torch.tensor([0.2, 1, 1, 1.8]).sqrt() @ factor.T, target, extremes=True)
    assert found == pytest.approx((1, 0.2, 1.8), rel=0.08)


@pytest.mark.parametrize("n, d", [(30, 1), (100, 10), (100, 56), (20, 300)])
@pytest.mark.parametrize("target", [Normal(0.0, 3.0), StudentT(4.0), Gamma(6.0, 2.0)], ids=str)
def test_exact_draws_seldom_show_a_wrong_direction_and_rescaled_ones_do(target, n, d):
    samples = target.sample((20, n, d)).double()
    assert sum(bs.spread(x, target, extremes=True)[1:] != (1, 1) for x in samples) <= 3
    if isinstance(target, Normal):
        assert bs.spread(samples[0] / 3, target, extremes=True).narrowest < 0.6
        assert bs.spread(samples[0] * 3, target, extremes=True).widest > 2


def test_one_wrong_coordinate_shows_among_half_as_many_as_there_are_particles():
    x = torch.randn(100, 56) * torch.tensor([0.4, 2.0] + [1.0] * 54)
    _, narrowest, widest = bs.spread(x, Normal(0.0, 1.0), extremes=True)
    assert 0.16 < narrowest < 0.5
    assert 1.4 < widest < 4


def test_a_cloud_with_the_exact_covariance_shows_no_wrong_direction():
    for x in torch.randn(10, 100, 56).double():
        white = torch.linalg.qr(x - x.mean(0)).Q * 10
        assert bs.spread(white, Normal(0.0, 1.0), extremes=True)[1:] == (1, 1)


def test_the_extremes_of_a_flat_cloud_and_of_too_few_particles():
    x, target = torch.randn(100, 3), Normal(0.0, 1.0)
    x[:, 2] = x[:, 0]
    assert bs.spread(x, target, extremes=True).narrowest == pytest.approx(0, abs=1e-6)
    for n in (1, 19):
        assert math.isnan(bs.spread(torch.randn(n, 3), target, extremes=True).narrowest)


def test_the_spread_on_blocks_of_rows_is_that_on_all(monkeypatch):
    monkeypatch.setattr(collapse, "_PAIRS_AT_ONCE", 30 * 70)
    inputs, labels = torch.randn(200, 2).double(), torch.randint(2, (200,))
    model = bs.BayesianLogisticRegression(2, 30, 200).double()
    (gradients,) = torch.autograd.grad(model.potential(inputs, labels).sum(), model.theta)
    expected = collapse.with_extremes(model.theta.detach(), gradients)
    assert collapse.spread_on_rows(model, inputs, labels) == pytest.approx(expected)

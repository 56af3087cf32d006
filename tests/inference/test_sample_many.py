"""`sample_many` against closed forms, and beside data sets that are hard or broken."""

import numpy as np
import pytest
import torch
from torch import distributions as D

import bayes_svgd as bs
from bayes_svgd.inference.many import sampling

pytestmark = pytest.mark.filterwarnings("error::bayes_svgd.ConvergenceWarning")


def location(mean, y):
    return (y - mean).square().sum(1) / 2


def assert_moments(draws, mean, sd):
    assert ((draws.mean(0) - mean) / sd).abs().max() < 0.2
    assert (draws.std(0) / sd - 1).abs().max() < 0.2


def test_regressions_of_any_place_and_scale_match_their_exact_posteriors():
    """Under flat priors on the weights and the log sd, the weights have Student's distribution."""

    def potential(p, x, y):
        return p["sd"].log() - D.Normal(p["w"] @ x.T, p["sd"][:, None]).log_prob(y).sum(1)

    x = torch.stack([torch.ones(12, 30), 100 + 15 * torch.randn(12, 30)], 2).double()
    y = torch.logspace(-2, 2, 12)[:, None] * (3 + 0.1 * x[..., 1] + torch.randn(12, 30))
    init = {"w": torch.randn(100, 2).double(), "sd": torch.randn(100).double().exp()}
    fits = bs.sample_many(potential, init, (x.numpy(), y), {"sd": bs.constraints.positive}, draws=1000)
    assert sum(fit.method == "batched" for fit in fits) >= 10
    for fit, design, targets in zip(fits, x, y, strict=True):
        inverse = (design.T @ design).inverse()
        best = inverse @ design.T @ targets
        squares = (targets - design @ best).square().sum()
        assert_moments(fit.draws["w"], best, (inverse.diagonal() * squares / 26).sqrt())
        assert_moments(fit.draws["sd"] ** -2, 28 / squares, 56**0.5 / squares)
        table = fit.summary()
        assert fit.converged and table.ess.min() >= 1000 and table.r_hat.max() <= 1.05
        assert fit.particles["w"].shape == (100, 2)


def test_pooled_draws_show_no_bias_on_a_skewed_posterior():
    shapes = torch.linspace(3, 12, 40).double()
    fits = bs.sample_many(lambda x, shape: x.exp() - shape * x, torch.randn(100).double(), shapes)
    ranks = torch.cat([D.Gamma(a, 1.0).cdf(fit.draws.exp()) for a, fit in zip(shapes, fits, strict=True)])
    levels = torch.tensor([0.01, 0.1, 0.5, 0.9, 0.99])
    errors = (ranks[:, None] < levels).double().mean(0) - levels
    assert (errors / (levels * (1 - levels) / (40 * 600)).sqrt()).abs().max() < 4


def test_groups_keep_their_order_and_a_seed_repeats_them(monkeypatch, tmp_path):
    monkeypatch.setattr(sampling, "MOST_FITS", 4)
    y, init = 10 * torch.arange(7.0)[:, None] + torch.randn(7, 4), torch.randn(50, 1)
    first, again = (bs.sample_many(location, init, (y,), seed=3) for _ in range(2))
    for fit, other, rows in zip(first, again, y, strict=True):
        assert torch.equal(fit.draws, other.draws)
        assert_moments(fit.draws, rows.mean(), 0.5)
    first[0].save(tmp_path / "fit.npz")
    assert torch.equal(bs.Posterior.load(tmp_path / "fit.npz").draws, first[0].draws)


def test_separate_modes_go_to_sample_and_get_their_weights():
    def potential(x, gap):
        return -torch.logaddexp(-((x - gap) ** 2) / 0.5, -((x + gap) ** 2) / 0.5 + np.log(3))

    fits = bs.sample_many(potential, 3 * torch.randn(100), torch.tensor([0.0, 0, 5, 0]))
    assert [fit.method == "batched" for fit in fits] == [True, True, False, True]
    assert abs((fits[2].draws > 0).float().mean() - 0.25) < 0.07


def test_broken_data_sets_are_named_and_cost_the_others_nothing():
    def potential(log_rate, counts, exposure):
        return -D.Poisson(log_rate.exp()).log_prob(counts).sum(1) * exposure

    counts, exposure = torch.poisson(torch.full((8, 10), 5.0)), torch.ones(8)
    clean = bs.sample_many(potential, torch.randn(100, 1), (counts, exposure))
    counts[0, 2], exposure[5] = -1, torch.nan
    with pytest.warns(bs.ConvergenceWarning, match=r"(?s)2 of 8 data sets: 0, 5.*Data set 0: .*support"):
        fits = bs.sample_many(potential, torch.randn(100, 1), (counts, exposure))
    assert [index for index, fit in enumerate(fits) if not fit.converged] == [0, 5]
    good = [1, 2, 3, 4, 6, 7]
    for index in good:
        total = counts[index].sum()
        assert_moments(fits[index].draws.exp(), total / 10, total.sqrt() / 10)
    costs = [np.median([each[index].gradient_evaluations for index in good]) for each in (fits, clean)]
    assert costs[0] < 1.5 * costs[1]


def test_a_data_set_that_raises_on_the_way_leaves_the_batch():
    def potential(x, bound):
        return x.square() / 2 + 0 * D.HalfNormal(1.0).log_prob(bound - x)

    bounds = torch.tensor([1e3, 1e3, 2.5, 1e3, 1e3])
    with pytest.warns(bs.ConvergenceWarning, match="1 of 5 data sets: 2"):
        fits = bs.sample_many(potential, torch.rand(100), bounds, max_gradients=1000)
    assert [fit.method == "batched" for fit in fits] == [True, True, False, True, True]


def test_a_mode_without_a_gradient_is_not_dropped_in_silence():
    def potential(x, edge):
        two = -torch.logaddexp(-((x - 10) ** 2) / 2, -((x + 10) ** 2) / 2)
        return two + 1e-3 * torch.where(x > edge, (x - edge).sqrt(), 0)

    with pytest.warns(bs.ConvergenceWarning, match=r"(?s)3 of 3 data sets.*gradient for x"):
        bs.sample_many(potential, 8 * torch.randn(100), torch.zeros(3))


def test_an_improper_posterior_does_not_pass():
    with pytest.warns(bs.ConvergenceWarning, match="1 of 4 data sets: 1"):
        bs.sample_many(
            lambda x, a: a * x.square(), torch.randn(100), torch.tensor([1.0, 0, 1, 1]), max_gradients=3000
        )


def test_what_vmap_cannot_follow_is_fitted_one_by_one_with_its_line():
    def potential(mean, y):
        return location(mean, y[~y.isnan()])

    y = torch.randn(3, 5)
    y[:, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match=r"one by one.*y\[~y.isnan"):
        fits = bs.sample_many(potential, torch.randn(100, 1), y)
    assert_moments(fits[1].draws, y[1].nanmean(), 0.5)


def test_an_interruption_keeps_the_finished_fits(monkeypatch):
    def potential(mean, y):
        if finished:
            raise KeyboardInterrupt
        return location(mean, y)

    def noting(*arguments):
        yield from passing_fits(*arguments)
        finished.append(True)

    finished, passing_fits = [], sampling.passing_fits
    monkeypatch.setattr(sampling, "MOST_FITS", 3)
    monkeypatch.setattr(sampling, "passing_fits", noting)
    with pytest.raises(KeyboardInterrupt) as caught:
        bs.sample_many(potential, torch.randn(100, 1), torch.randn(6, 4))
    assert [fit is None for fit in caught.value.posteriors] == [False] * 3 + [True] * 3


@pytest.mark.parametrize(
    "potential, data, error, message",
    [
        (lambda x, y: location(x, y).sum(), torch.ones(5, 4), ValueError, "must return shape"),
        (location, (torch.ones(5, 4), torch.ones(5, 4)), TypeError, "positional arguments"),
        (location, (torch.ones(5, 4), torch.ones(4)), ValueError, "same data sets"),
        (location, [torch.ones(4), torch.ones(4)], ValueError, "torch.stack"),
        (torch.ones(3), torch.ones(5, 4), TypeError, "sample_many"),
    ],
)
def test_mistakes_are_raised_at_once(potential, data, error, message):
    with pytest.raises(error, match=message):
        bs.sample_many(potential, torch.randn(100, 1), data)

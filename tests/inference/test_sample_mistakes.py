"""sample() on lost modes and on faulty potentials: right, or clear about what is wrong."""

import math

import pytest
import torch
from torch import distributions as dist
from torch.distributions import constraints

import bayes_svgd as bs
from bayes_svgd.inference.convergence import causes
from bayes_svgd.inference.convergence.causes import gradient_misses_changes
from bayes_svgd.inference.density import Density

pytestmark = pytest.mark.filterwarnings("error::bayes_svgd.ConvergenceWarning")


def gaussian(x):
    return x.square().sum(-1) / 2


def mixture(weights, components):
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor(weights)), components)


@pytest.mark.parametrize("d, sd", [(1, 0.1), (5, 0.3)])
def test_a_mode_that_the_cloud_leaves_is_won_back(d, sd):
    centres = torch.tensor([[0.0], [2.0]]).expand(2, d)
    target = mixture([0.7, 0.3], dist.Independent(dist.Normal(centres, sd), 1))
    particles = bs.sample(target, torch.randn(100, d) + 0.2).particles
    assert abs((particles.mean(1) > 1).sum() - 30) <= 6


@pytest.mark.parametrize(
    "d, weights, centres, sds",
    [
        (10, [0.2, 0.8], [-4, 4], [1, 0.5]),
        (2, [0.1, 0.2, 0.3, 0.4], [-9, -3, 3, 9], [0.5, 0.7, 0.3, 1]),
        (60, [0.3, 0.7], [-1, 1], [1, 1]),
    ],
)
def test_separate_modes_get_their_weights(d, weights, centres, sds):
    centres, sds = (torch.tensor(values).float()[:, None] for values in (centres, sds))
    target = mixture(weights, dist.Independent(dist.Normal(centres.expand(-1, d), sds), 1))
    draws = bs.sample(target, 4 * torch.randn(100, d)).draws
    shares = (draws.mean(1) - centres).abs().argmin(0).bincount() / len(draws)
    assert shares.tolist() == pytest.approx(weights, abs=0.05)


def test_too_many_modes_to_weigh_are_not_called_converged():
    with pytest.warns(bs.ConvergenceWarning, match="more than 8 separate modes"):
        bs.sample(lambda x: gaussian(x) / 25 + 8 * (2 * x).cos().sum(1), 4 * torch.randn(100, 3))


def test_a_faulty_gradient_that_gives_the_prior_is_caught_without_chains():
    with pytest.warns(bs.ConvergenceWarning, match="gradient does not show"):
        bs.sample(lambda x: gaussian(x) + gaussian(x.detach() - 3), torch.randn(100, 3), verify=False)


def test_a_mixture_takes_the_hull_of_its_components_supports():
    dist.Distribution.set_default_validate_args(False)  # torch 2.6 cannot check such a mixture's values
    paretos = dist.Pareto(torch.tensor([1.0, 2.0]), torch.tensor([5.0, 7.0]))
    target = Density(mixture([0.5, 0.5], paretos), 3 + torch.rand(9), None)
    assert target.constrain(torch.tensor([[-30.0], [0.0]])).tolist() == pytest.approx([1, 2])


def test_independent_mixtures_bring_their_support():
    gammas = dist.Gamma(torch.tensor([[3.0, 5.0], [4.0, 6.0]]), 1.0)
    target = dist.Independent(mixture([[0.5, 0.5]] * 2, gammas), 1)
    particles = bs.sample(target, torch.randn(100, 2).exp()).particles
    assert particles.mean(0).tolist() == pytest.approx([4, 5], abs=0.2)


@pytest.mark.parametrize(
    "potential",
    [lambda x: gaussian(x) + gaussian(x.detach() - 3), lambda x: gaussian(x) + 3 * (x > 0).sum(1)],
)
def test_a_run_on_a_wrong_gradient_is_not_called_converged(potential):
    with pytest.warns(bs.ConvergenceWarning, match="gradient does not show"):
        assert not bs.sample(potential, torch.randn(20, 30)).converged


def test_a_jump_that_the_check_of_the_gradient_misses_is_drawn_exactly(monkeypatch):
    """One jump with 5% of the mass beyond it may lie between none of the pairs that are checked."""
    monkeypatch.setattr(causes, "gradient_misses_changes", lambda *_: False)
    draws = bs.sample(lambda x: gaussian(x) + 3 * (x[:, 0] > 0), torch.randn(20, 3)).draws
    # A converged run has 400 effective draws in the tails, so the share's sd is at most 0.011.
    assert (draws[:, 0] > 0).float().mean() == pytest.approx(1 / (1 + math.exp(3)), abs=0.035)


@pytest.mark.parametrize("n", [4, 50])
@pytest.mark.parametrize(
    "potential",
    [
        lambda x: 9 * x.abs().sum(1),
        lambda x: (x**4).sum(1),
        lambda x: gaussian(x) + 1e8,
        lambda x: (9 * x).sin().sum(1),
    ],
)
def test_kinks_curves_and_rounding_are_not_taken_for_a_wrong_gradient(potential, n):
    x = torch.randn(n, 300)
    assert not gradient_misses_changes(Density(potential, x, None), x)


def test_a_lone_row_survives_squeeze():
    values, gradients = Density(lambda x: (x**2).squeeze(), torch.randn(9, 1), None)(torch.tensor([[3.0]]))
    assert (values.tolist(), gradients.tolist()) == ([9], [[6]])


def test_backing_off_from_an_exception_with_float64_data_and_float32_particles():
    gamma = dist.Gamma(torch.tensor([6.0]).double(), torch.tensor([100.0]).double())
    posterior = bs.sample(lambda x: -gamma.log_prob(x), 3 + torch.rand(30), verify=False)
    assert posterior.particles.mean() == pytest.approx(0.06, abs=0.003)


@pytest.mark.parametrize(
    "potential, options, message",
    [
        (
            lambda x: (x**2 / 2).where(x > -1, math.inf),
            {"verify": False, "max_gradients": None},
            "stuck after.*declare it in constraints=",
        ),
        (lambda x: 2 * x.log() - x, {"constraints": constraints.positive}, "minus the log density"),
        (lambda x: x**2 / 2 + 1e8, {}, "too large for torch.float32"),
    ],
)
def test_a_hopeless_run_names_the_cause(potential, options, message):
    with pytest.warns(bs.ConvergenceWarning, match=message):
        assert not bs.sample(potential, torch.rand(100), **{"max_gradients": 50_000} | options).converged


@pytest.mark.parametrize("function", [bs.sample, lambda potential, x: bs.spread(x, potential)])
@pytest.mark.parametrize(
    "potential, dtype, message",
    [
        (lambda x: gaussian(x @ torch.eye(2).double()), torch.float32, "needs float64"),
        (lambda x: gaussian(x @ torch.eye(2)), torch.float64, "needs float32"),
        (lambda x: -dist.Gamma(3.0, 1.0).log_prob(x).sum(1), torch.float32, "refuses .* constraints="),
        (lambda x: gaussian(x.view(20, 2)), torch.float32, "works on all 20 particles"),
        (lambda x: gaussian(x - x.mean(0)), torch.float32, "rest of its batch"),
        (dist.Normal(0.0, 1.0).log_prob, torch.float32, "not its log_prob"),
        (dist.Normal, torch.float32, "Pass an instance"),
    ],
)
def test_a_faulty_potential_is_explained(function, potential, dtype, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(potential, torch.randn(20, 2, dtype=dtype))


def test_an_unexplained_exception_arrives_as_it_is():
    with pytest.raises(IndexError, match="out of bounds"):
        bs.sample(lambda x: x[:, 7], torch.randn(20, 2))


@pytest.mark.parametrize(
    "init, constraint, message",
    [
        (torch.rand(9, 2), constraints.interval(0, math.inf), "greater_than"),
        (torch.rand(9, 2), constraints.interval(torch.zeros(3), torch.ones(3)), r"shape \[3\]"),
        (torch.rand(9, 3).softmax(1), None, "constraints.simplex"),
    ],
)
def test_a_faulty_constraint_is_explained(init, constraint, message):
    with pytest.raises(ValueError, match=message):
        bs.sample(gaussian, init, constraints=constraint)


def test_swapped_arguments():
    with pytest.raises(TypeError, match="swapped"):
        bs.sample(torch.randn(9, 2), gaussian)


def with_root(x, inside):
    return 1e-3 * torch.where(inside, (x - x.detach() + 2.0 * inside - 1).sqrt(), 0.0)


@pytest.mark.parametrize("d, verify", [(2, True), (40, True), (2, False)])
def test_a_nan_gradient_that_hides_a_mode_is_named(d, verify):
    def potential(p):
        two = -torch.logaddexp(*(-(p["w"] + centre).square().sum(1) / 2 for centre in (-4, 4)))
        return two + p["b"] ** 2 + with_root(p["w"][:, 0], p["w"][:, 0] > 0)

    init = {"b": torch.randn(100), "w": 4 * torch.randn(100, d)}
    with pytest.warns(bs.ConvergenceWarning, match=r"gradient for w is NaN.*torch\.where"):
        assert not bs.sample(potential, init, draws=400, verify=verify).converged


def test_a_nan_gradient_in_a_tail_or_everywhere_is_named():
    with pytest.warns(bs.ConvergenceWarning, match=r"gradient for x\[1\] is NaN"):
        bs.sample(lambda x: x.square().sum(1) / 2 + with_root(x[:, 1], x[:, 1] < 2.5), torch.rand(50, 2))
    with pytest.raises(ValueError, match=r"gradient for x\[0\] is NaN"):
        bs.sample(lambda x: x.square().sum(1) + with_root(x[:, 0], x[:, 0] > 50), torch.rand(50, 2))


def test_a_gradient_that_overflows_far_from_the_mass_is_no_mistake():
    times = torch.arange(100.0)

    def potential(rate):
        curve = 1 / (1 + (3 - rate * times).exp())
        return (curve - (0.1 * times - 3).sigmoid()).square().sum(1) * 50 + rate[:, 0] ** 2 / 2

    assert bs.sample(potential, torch.randn(100, 1), draws=400).converged

"""The densities that the adapters give, at impossible, masked and overridden points."""

import math

import pytest
import torch
from torch import nn

import bayes_svgd as bs

pyro = pytest.importorskip("pyro")
P = pyro.distributions


def shifted(by):
    return P.TransformedDistribution(P.Exponential(torch.ones(2)), [P.transforms.AffineTransform(by, 1.0)])


def potential_of(site, points):
    """Less that of the prior, and its gradient."""
    target = bs.from_pyro(lambda: site(pyro.sample("a", P.Normal(0.0, 1.0))))
    a = torch.tensor(points, requires_grad=True)
    values = target({"a": a}) + P.Normal(0.0, 1.0).log_prob(a)
    assert not target._potential.loops
    return values, torch.autograd.grad(values.sum(), a)[0]


Y = torch.tensor([-1.0, 2.0])
BOUNDED = {
    "residual": lambda a: pyro.sample("y", P.Exponential(1.0), obs=Y - a),
    "shifted": lambda a: pyro.sample("y", shifted(a), obs=Y),
    "event": lambda a: pyro.sample("y", shifted(a).to_event(1), obs=Y),
    "event inside": lambda a: pyro.sample(
        "y",
        P.TransformedDistribution(
            P.Exponential(torch.ones(2)).to_event(1), [P.transforms.AffineTransform(a, 1)]
        ),
        obs=Y,
    ),
}


@pytest.mark.parametrize("site", BOUNDED.values(), ids=BOUNDED)
def test_an_impossible_observation_has_no_density(site):
    torch.testing.assert_close(potential_of(site, [-2.0, 0.0])[0], torch.tensor([5.0, math.inf]))


def test_an_impossible_latent_value_has_no_density():
    target = bs.from_pyro(lambda: pyro.sample("b", shifted(1.0)))
    assert target({"b": torch.tensor([[2.0, 3.0], [0.0, 3.0]])}).tolist() == [3.0, math.inf]


def test_a_mixture_counts_only_the_components_that_allow_a_value():
    def site(a):
        mixture = P.MixtureSameFamily(P.Categorical(torch.ones(2)), shifted(a + torch.tensor([0.0, 5.0])))
        pyro.sample("y", mixture, obs=torch.tensor(1.0))

    torch.testing.assert_close(potential_of(site, [0.0, 2.0])[0], torch.tensor([1 + math.log(2), math.inf]))


@pytest.mark.parametrize(
    "family, missing",
    [
        (lambda a: P.Normal(a, 1.0), math.nan),
        (lambda a: P.LogNormal(a, 1.0), math.nan),
        (lambda a: P.Gamma(a.exp(), 1.0), -1.0),
        (lambda a: P.Poisson(a.exp()), math.nan),
        (lambda a: P.Categorical(logits=a * torch.arange(3)), -999),
    ],
)
@pytest.mark.parametrize("how", ["handler", "method", "event"])
def test_masked_data_may_be_anything(family, missing, how):
    y, seen = torch.tensor([1, missing, 2]), torch.tensor([True, False, True])

    def masked(a):
        distribution = family(a).expand([3])
        if how != "handler":
            distribution = distribution.mask(seen).to_event(int(how == "event"))
        with pyro.poutine.mask(mask=seen if how == "handler" else True):
            pyro.sample("y", distribution, obs=y)

    expected = potential_of(lambda a: pyro.sample("y", family(a), obs=y[seen]), [0.0, 0.5])
    torch.testing.assert_close(potential_of(masked, [0.0, 0.5]), expected)


def test_from_model_follows_an_overridden_potential():
    class Tight(bs.ParticleModule):
        def potential(self, inputs, targets, particles=None):
            return 100 * super().potential(inputs, targets, particles)

    model = Tight(nn.Linear(2, 1), 4, likelihood=bs.GaussianLikelihood(1.0), num_data=5)
    x, y = torch.randn(5, 2), torch.randn(5)
    torch.testing.assert_close(
        bs.from_model(model, x, y)(dict(model.named_parameters())), model.potential(x, y)
    )


@pytest.mark.parametrize("training", [True, False])
def test_from_model_tries_a_likelihoods_shapes_once(training):
    calls = []

    class Counted(bs.Likelihood):
        def log_prob(self, outputs, targets, particles=None):
            calls.append(1)
            return -(outputs[..., 0] - targets).abs()

    model = bs.ParticleModule(nn.Linear(2, 1), 4, likelihood=Counted()).train(training)
    target = bs.from_model(model, torch.randn(5, 2), torch.randn(5, 1))
    calls.clear()
    target(dict(model.named_parameters()))
    assert len(calls) == 1

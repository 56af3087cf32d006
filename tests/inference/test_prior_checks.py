"""Draws from a model's prior, and the groups that ArviZ's prior checks need."""

import pytest
import torch
from torch import distributions as D
from torch import nn

import bayes_svgd as bs

X, Y = torch.linspace(-1, 1, 12).view(6, 2), torch.linspace(0, 1, 6)


def layer(**keywords):
    return bs.ParticleModule(
        nn.Linear(2, 1), 3, num_data=6, **{"likelihood": bs.GaussianLikelihood()} | keywords
    )


def student(out, df):
    return D.StudentT(df, out, 1.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: layer(prior=bs.GaussianPrior(10.0)),
        lambda: layer(prior={"bias": D.Laplace(1.0, 2.0), "*": bs.GaussianPrior(shape=3.0, rate=2.0)}),
        lambda: layer(prior={"bias": D.Normal(0.0, 1.0), "*": D.Normal(torch.tensor([[3.0, -1]]), 0.1)}),
        lambda: layer(likelihood=bs.DistributionLikelihood(student, learn={"df": D.Gamma(2.0, 0.1)})),
        lambda: bs.BayesianLinearRegression(2, 3, 6, prior_shape=3.0),
    ],
)
def test_prior_draws_follow_the_prior_in_the_potential(build):
    """Stein's identities: under exp(-F), grad F has mean 0, and (x - mean) grad F has mean 1."""
    model = build().with_prior_draws(4000)
    prior = model.potential(X, Y, weights=torch.zeros(6))
    gradients = torch.autograd.grad(prior.sum(), list(model.parameters()))
    for rows, slopes in zip(model.parameters(), gradients, strict=True):
        for terms in (slopes, (rows - rows.mean(0)) * slopes - 1):
            assert (terms.mean(0).abs() < 4.5 * terms.std(0) / 4000**0.5).all()
    terms = bs.from_model(build(), X, Y).log_prior(dict(model.named_parameters()))
    torch.testing.assert_close(sum(terms.values()), -prior, atol=1e-4, rtol=1e-4)


def test_a_prior_that_is_only_a_density_is_not_drawn():
    class Tight(bs.GaussianPrior):
        def potential(self, parameters, particles=None):
            return 100 * super().potential(parameters, particles)

    with pytest.raises(NotImplementedError, match=r"module\.weight"):
        layer(prior=Tight(1.0)).with_prior_draws(5)


def test_arviz_gets_the_prior_of_a_model():
    pytest.importorskip("arviz")
    target = bs.from_model(layer(prior=bs.GaussianPrior(10.0), likelihood=bs.GaussianLikelihood(1.0)), X, Y)
    data = bs.Posterior(target.start(0), True).to_arviz(target)
    assert float(data.prior["module.weight"].std()) == pytest.approx(10, rel=0.1)
    assert data.prior_predictive["y"].values[0].std(0) == pytest.approx(
        10 * (1 + X.square().sum(1)).sqrt(), rel=0.15
    )
    assert data.log_prior["weights"].shape == (1, 3)


@pytest.mark.parametrize("flaw", [None, "factor", "mask"])
def test_arviz_gets_the_prior_of_a_pyro_model_if_it_can_be_drawn(flaw):
    pyro, _ = pytest.importorskip("pyro"), pytest.importorskip("arviz")

    def model():
        top = pyro.sample("top", pyro.distributions.Gamma(4.0, 1.0).mask(flaw != "mask"))
        mean = pyro.sample("mean", pyro.distributions.Uniform(0.0, top))
        if flaw == "factor":
            pyro.factor("penalty", -mean)
        with pyro.plate("rows", 6):
            pyro.sample("y", pyro.distributions.Normal(mean, 0.1), obs=Y)

    target = bs.from_pyro(model)
    posterior = bs.Posterior(start := target.start(0), True)
    if flaw:
        with pytest.warns(UserWarning, match=r"left out.*'(top|penalty)'"):
            assert not hasattr(posterior.to_arviz(target), "prior")
        return
    data = posterior.to_arviz(target)
    assert float(data.prior["mean"].mean()) == pytest.approx(2, abs=0.3)
    assert float((data.prior_predictive["y"] - data.prior["mean"]).std()) == pytest.approx(0.1, rel=0.1)
    assert data.log_prior["mean"].values[0] == pytest.approx(-start["top"].log().numpy(), abs=1e-5)

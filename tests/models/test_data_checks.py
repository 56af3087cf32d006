"""Bad and missing data, under tracing too, and likelihoods that a closed form must not replace."""

import pytest
import torch
from torch import distributions as D
from torch import nn

import bayes_svgd as bs
from bayes_svgd.gradients.compiled import function, tracing


def network(likelihood, outputs=1):
    return bs.ParticleModule(nn.Linear(2, outputs), 4, likelihood=likelihood, num_data=60)


def poisson():
    return bs.DistributionLikelihood(lambda out: D.Poisson(out.exp()))


@pytest.mark.parametrize(
    "build, column, bad, message",
    [
        (lambda: network(bs.BernoulliLikelihood()), "targets", -1, "0 or 1"),
        (lambda: network(bs.CategoricalLikelihood(), 3), "targets", 0.5, "class indices"),
        (lambda: bs.BayesianLogisticRegression(2, 4, 60), "targets", 2, "0 or 1"),
        (lambda: network(poisson()), "targets", 2.5, "support"),
        (lambda: network(bs.GaussianLikelihood()), "weights", -1, "weights must"),
        (lambda: network(bs.GaussianLikelihood()), "weights", torch.nan, "weights must"),
        (lambda: network(bs.GaussianLikelihood()), "sd", -1, "must be positive"),
    ],
)
def test_a_compiled_graph_serves_valid_batches_and_refuses_a_bad_one(
    build, column, bad, message, monkeypatch
):
    served = []

    def uncompiled(graph, _):
        return lambda inputs: served.append((outputs := graph(*inputs))[-1].item()) or outputs

    monkeypatch.setattr(tracing, "optimise", uncompiled)
    monkeypatch.setattr(function, "_runners", {})
    data = {"targets": torch.randint(2, (60,)).float(), "weights": torch.rand(60), "sd": 1 + torch.rand(60)}
    data[column][-1] = bad
    model, x = build(), torch.randn(60, 2)
    batches = list(zip(*(values.split(6) for values in (x, *data.values())), strict=True))

    def potential(x, y, weights, sd):
        return model.potential(x, y, weights=weights, given={"sd": sd} if column == "sd" else None)

    def value_and_gradient(*batch):
        value = potential(*batch)
        return [value, *torch.autograd.grad(value.sum(), list(model.parameters()))]

    compiled = function.CompiledFunction(value_and_gradient, model)
    for batch in batches[:-1]:
        compiled(*batch)
    with pytest.raises(ValueError, match=message):
        compiled(*batches[-1])
    assert len(served) > 7 and all(served[:7]) and not served[-1]


def test_data_that_vmap_batches_go_unchecked():
    model, x = network(bs.BernoulliLikelihood()), torch.randn(5, 2)
    labels, weights = torch.randint(2, (3, 5)).float(), torch.rand(3, 5)

    def potential(y, w):
        return model.potential(x, y, weights=w)

    expected = torch.stack([potential(*pair) for pair in zip(labels, weights, strict=True)])
    torch.testing.assert_close(torch.vmap(potential)(labels, weights), expected)


@pytest.mark.parametrize(
    "build, known",
    [
        (lambda: network(bs.GaussianLikelihood()), False),
        (lambda: network(bs.GaussianLikelihood()), True),
        (lambda: network(poisson()), False),
        (lambda: bs.BayesianLogisticRegression(2, 4, 60), False),
        (lambda: bs.BayesianLinearRegression(2, 4, 60), True),
    ],
)
@pytest.mark.parametrize("weights", [[0.0, 2, 0, 1], [0.0, 0, 0, 0]], ids=str)
def test_a_missing_value_of_weight_zero_changes_nothing(build, known, weights):
    model, x, weights = build(), torch.randn(4, 2), torch.tensor(weights)

    def value_and_gradient(filler):
        y, sd = torch.tensor([1.0, 0, 0, 1]).where(weights > 0, filler), weights.where(weights > 0, filler)
        value = model.potential(x, y, weights=weights, given={"sd": sd} if known else None)
        return value, torch.autograd.grad(value.sum(), list(model.parameters()))

    torch.testing.assert_close(value_and_gradient(torch.nan), value_and_gradient(1.0))


@pytest.mark.parametrize("options", [{"weight": torch.tensor([10.0, 1, 1])}, {"ignore_index": 1}], ids=str)
def test_softmax_regression_follows_an_assigned_likelihood(options):
    model, x, y = bs.BayesianSoftmaxRegression(2, 3, 4, 9).double(), torch.randn(9, 2), torch.arange(9) % 3
    plain = model.potential(x, y)
    assert model._has_plain_likelihood
    model.likelihood = bs.CategoricalLikelihood(**options)
    assert not model._has_plain_likelihood
    options = {name: value.double() if name == "weight" else value for name, value in options.items()}
    loss = nn.functional.cross_entropy
    change = [loss(out, y, reduction="sum", **options) - loss(out, y, reduction="sum") for out in model(x)]
    torch.testing.assert_close(model.potential(x, y) - plain, torch.stack(change))

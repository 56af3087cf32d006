"""A row of weight k counts as k copies of it, in every model."""

import pytest
import torch
from torch import nn

import bayes_svgd as bs


def network(outputs, likelihood, rows):
    return bs.ParticleModule(nn.Linear(3, outputs), 5, likelihood=likelihood, num_data=rows)


MODELS = {
    "logistic": (lambda rows: bs.BayesianLogisticRegression(3, 5, rows), 2),
    "softmax": (lambda rows: bs.BayesianSoftmaxRegression(3, 4, 5, rows), 4),
    "linear": (lambda rows: bs.BayesianLinearRegression(3, 5, rows), 9),
    "gaussian network": (lambda rows: network(1, bs.GaussianLikelihood(), rows), 9),
    "binary network": (lambda rows: network(1, bs.BernoulliLikelihood(), rows), 2),
    "multiclass network": (lambda rows: network(4, bs.CategoricalLikelihood(), rows), 4),
}
every_model = pytest.mark.parametrize("build, classes", MODELS.values(), ids=MODELS)


def derivatives(model, values):
    parameters = list(model.parameters())
    first = torch.autograd.grad(values.sum(), parameters, retain_graph=True)
    traced = torch.autograd.grad(values.sum(), parameters, create_graph=True)
    return values, first, torch.autograd.grad(traced[0].sum(), parameters[0])


@every_model
@pytest.mark.parametrize("rows", [5, 60_000], ids=["as many as particles", "blocks"])
def test_whole_weights_equal_repeated_rows(build, classes, rows):
    inputs, targets = torch.randn(rows, 3, dtype=torch.float64), torch.randint(classes, (rows,))
    counts, model = torch.arange(rows) % 4, build(rows).double()
    weighted = derivatives(model, model.potential(inputs, targets, weights=counts))
    model.num_data = int(counts.sum())
    repeated = model.potential(inputs.repeat_interleave(counts, 0), targets.repeat_interleave(counts))
    torch.testing.assert_close(weighted, derivatives(model, repeated), rtol=1e-9, atol=1e-7)


@every_model
def test_weighted_minibatches_average_to_the_whole(build, classes):
    data = torch.randn(12, 3, dtype=torch.float64), torch.randint(classes, (12,)), 3 * torch.rand(12, 1)
    model = build(12).double()
    parts = [
        model(x, [3, 1], targets=y, weights=w) for x, y, w in zip(*(t.split(4) for t in data), strict=True)
    ]
    torch.testing.assert_close(sum(parts) / 3, model.potential(*data[:2], weights=data[2])[[3, 1]])


@pytest.mark.parametrize(
    "weights, error, message",
    [
        (torch.ones(3), ValueError, r"shape \[4\]"),
        (torch.tensor([1, -1, 1, 1]), ValueError, "at least 0"),
        (torch.tensor([1, torch.nan, 1, 1]), ValueError, "finite"),
        (torch.tensor([1, torch.inf, 1, 1]), ValueError, "finite"),
        ([1, 1, 1, 1], TypeError, "as_tensor"),
    ],
)
def test_bad_weights_are_refused(weights, error, message):
    with pytest.raises(error, match=message):
        bs.BayesianLinearRegression(3, 5, 4).potential(torch.ones(4, 3), torch.ones(4), weights=weights)

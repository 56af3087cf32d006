"""The compiled pass of a small ReLU network agrees with torch, and steps aside wherever it might not."""

import copy
from itertools import pairwise

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.func import functional_call

import bayes_svgd as bs
from bayes_svgd.models import mlp as perceptron
from bayes_svgd.models.likelihoods.row_noise import RowNoise
from bayes_svgd.models.mlp import conditions, passes

LIKELIHOODS = {
    "normal": (bs.GaussianLikelihood(shape=2.0), 1, torch.randn),
    "two normals": (bs.GaussianLikelihood(0.3), 2, lambda rows: torch.randn(rows, 2)),
    "row noise": (RowNoise(0.1), 2, torch.randn),
    "two labels": (bs.BernoulliLikelihood(), 2, lambda rows: torch.randint(2, (rows, 2))),
    "classes": (bs.CategoricalLikelihood(), 5, lambda rows: torch.randint(5, (rows,))),
}


@pytest.fixture
def calls(monkeypatch):
    """The names of the compiled passes, as they run."""
    seen = []
    for name, with_gradient in (("Potential", True), ("outputs", False)):
        for dtype in (torch.float32, torch.float64):
            assert conditions.loaded_passes(dtype, with_gradient)
        run = getattr(passes, name)
        monkeypatch.setattr(passes, name, lambda *a, n=name, run=run, **k: (seen.append(n), run(*a, **k))[1])
    return seen


def twins(kind="normal", widths=(3, 7), rows=20, prior=None, dtype=torch.float64, end=()):
    """A model, the same under vmap, and data."""
    likelihood, outputs, draw = LIKELIHOODS[kind]
    layers = [part for i, o in pairwise(widths) for part in (nn.Linear(i, o), nn.ReLU())]
    network = nn.Sequential(*layers, nn.Linear(widths[-1], outputs), *end).to(dtype)
    options = {"likelihood": likelihood, "prior": prior or bs.GaussianPrior(), "num_data": 3 * rows}
    model, twin = (bs.ParticleModule(network, 4, vectorize=way, **options) for way in (None, True))
    twin.load_state_dict(model.state_dict())
    return model, twin, torch.randn(rows, widths[0], dtype=dtype), draw(rows)


def value_and_gradients(model, *arguments, **keywords):
    values = model.potential(*arguments, **keywords)
    factors = torch.arange(1.0, len(values) + 1)
    return values, torch.autograd.grad((values * factors).sum(), list(model.parameters()))


@pytest.mark.parametrize("kind", LIKELIHOODS)
@pytest.mark.parametrize(
    "widths, rows, sd", [((1, 1), 1, None), ((3, 50), 145, 0.5), ((17, 9, 2, 33), 300, None)]
)
def test_the_potential_and_its_gradient_are_autograds(calls, kind, widths, rows, sd):
    model, twin, x, y = twins(kind, widths, rows, bs.GaussianPrior(sd, rate=0.7))
    for keywords in (
        {},
        {"particles": torch.tensor([3, 0, 3]), "weights": torch.rand(rows).round(decimals=1)},
    ):
        torch.testing.assert_close(*(value_and_gradients(each, x, y, **keywords) for each in (model, twin)))
    assert calls == ["Potential"] * 2


def test_float32_threads_a_flattened_output_and_strided_inputs(calls, monkeypatch):
    monkeypatch.setattr(passes, "_WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    model, twin, x, y = twins(rows=400, dtype=torch.float32, end=[nn.Flatten(0)])
    found, expected = (value_and_gradients(each, x[::2], y[::2, None]) for each in (model, twin))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-3)
    assert calls == ["Potential"]


@pytest.mark.parametrize("kind", ["normal", "classes"])
def test_large_predictions_are_torchs(calls, monkeypatch, kind):
    monkeypatch.setattr(perceptron, "LEAST_PREDICTION_WORK", 0)
    model, twin, x, _ = twins(kind, (4, 8, 5), 500)
    torch.testing.assert_close(*(vars(each.predict(x, slice(1, 4))) for each in (model, twin)))
    assert calls == ["outputs"] * 2


def test_second_derivatives_are_autograds(calls):
    *models, x, y = twins("row noise")

    def curvature(model):
        parameters = list(model.parameters())
        slopes = torch.autograd.grad(model.potential(x, y, slice(1, 3)).sum(), parameters, create_graph=True)
        return torch.autograd.grad(sum(slope.square().sum() for slope in slopes), parameters)

    torch.testing.assert_close(*map(curvature, models))
    assert calls == ["Potential"]


@pytest.mark.parametrize(
    "alter",
    [
        lambda model: model.module[1].register_forward_hook(lambda _, __, output: 2 * output),
        lambda model: setattr(model.module[1], "forward", torch.tanh),
        lambda model: model.module.__setitem__(1, nn.Tanh()),
        lambda model: model.likelihood.register_forward_hook(lambda _, __, output: 2 * output),
        lambda model: setattr(model.prior, "potential", lambda rows, _: rows["0.bias"].abs().sum(1)),
    ],
)
def test_an_altered_model_is_left_to_torch(alter):
    model, twin, x, y = twins()
    before = model.potential(x, y)
    alter(model), alter(twin)
    torch.testing.assert_close(model.potential(x, y), twin.potential(x, y))
    assert not torch.allclose(model.potential(x, y), before)


def test_unusual_or_wrong_data_is_left_to_torch(calls):
    model, twin, x, y = twins("classes")
    ignoring = y.masked_fill(y == y[0], -100)
    torch.testing.assert_close(model.potential(x, ignoring), twin.potential(x, ignoring))
    variable = x.clone().requires_grad_()
    torch.testing.assert_close(
        *(torch.autograd.grad(m.potential(variable, y).sum(), variable) for m in (model, twin))
    )
    with pytest.raises(ValueError, match="class indices"):
        model.potential(x, y + 5)
    with pytest.raises(ValueError, match="targets have shape"):
        model.potential(x, y[1:])
    with pytest.raises(RuntimeError, match="shapes"):
        copy.deepcopy(model).potential(x[:, 1:], y)
    assert not calls


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_a_missing_input_is_not_lost_in_a_relu(kind):
    model, _, x, y = twins(kind)
    x[3, 1] = torch.nan
    values, gradients = value_and_gradients(model, x, y)
    assert values.isnan().all() and gradients[0].isnan().any()


def test_derivatives_through_dependent_parameters_and_in_forward_mode_are_autograds():
    *models, x, y = twins()

    def derivatives(model):
        own = dict(model.named_parameters())
        scale = own["prior.precision.log_value"]
        tied = own | {"module.0.bias": own["module.0.bias"] * scale}
        total = functional_call(model, tied, x, {"targets": y}).sum()
        (through_the_tie,) = torch.autograd.grad(total, scale, create_graph=True)
        with forward_ad.dual_level():
            dual = forward_ad.make_dual(scale, torch.ones_like(scale))
            total = functional_call(model, {"prior.precision.log_value": dual}, x, {"targets": y}).sum()
            return through_the_tie, forward_ad.unpack_dual(*torch.autograd.grad(total, scale)).tangent

    torch.testing.assert_close(*map(derivatives, models))


@pytest.mark.parametrize("kind", ["row noise", "two labels", "classes"])
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_outputs_far_from_zero_keep_their_digits(kind, dtype, tolerance):
    model, twin, x, y = twins(kind, dtype=dtype)
    for each in (model, twin):
        each.module[2].bias.data[:, 1] = torch.tensor([-200.0, -12, 12, 200])
        if kind == "row noise":
            each.likelihood.precision.log_value.data.fill_(25)
    torch.testing.assert_close(
        *(value_and_gradients(each, x, y) for each in (model, twin)), rtol=tolerance, atol=tolerance
    )

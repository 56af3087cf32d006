"""`posthoc`: its draws against known posteriors, its calibration, the networks it takes, and its file."""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributions import HalfNormal, Laplace, Poisson
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import bayes_svgd as bs
from bayes_svgd.estimators.posthoc import fit
from bayes_svgd.estimators.posthoc.coordinates import RIDGE

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:Without validation")]
FIXTURE = Path(__file__).parents[1] / "fixtures/posthoc_v1.pt"
CLASSES = bs.CategoricalLikelihood()


def prior_covariance(features, held_out, scale):
    """Of one output's (weights, bias), as the manual defines it."""
    mean, covariance = features.mean(0), features.T.cov(correction=0)
    slopes = torch.linalg.inv(covariance + RIDGE * covariance.diag().mean() * torch.eye(len(mean)))
    to_bias = torch.eye(len(mean) + 1)
    to_bias[-1, :-1] = -mean
    whole = to_bias @ torch.block_diag(slopes, torch.ones(1, 1)) @ to_bias.T
    rows = F.pad(held_out, (0, 1), value=1.0)
    return whole * scale**2 / ((rows @ whole) * rows).sum(1).mean()


def assert_gaussian(draws, mean, covariance):
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), (draws - mean).T, upper=False)
    slack = 6 / math.sqrt(len(draws))
    assert white.mean(1).abs().max() < slack
    assert (white.cov() - torch.eye(len(white))).abs().max() < 1.5 * slack


def quickly(net, data, **options):
    """For tests of everything but the posterior's width."""
    options = {"likelihood": CLASSES, "prior_scale": 1e-4, "draws": 64, "seed": 0} | options
    return bs.posthoc(net, data, **options)


def classifier():
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3))


def labelled(rows=40):
    return torch.randn(rows, 4), torch.randint(3, (rows,))


def test_a_regression_head_has_the_conjugate_posterior(monkeypatch):
    monkeypatch.setattr(fit, "_BLOCK_OUTPUTS", 64)  # several blocks
    net = nn.Sequential(nn.Linear(3, 4), nn.Sigmoid(), nn.Linear(4, 2)).requires_grad_(False)
    x, held_out = torch.randn(60, 3), 2 * torch.randn(30, 3)
    y = net(x) + 0.3 * x[:, :2] + 0.5 * torch.randn(60, 2)
    validation, likelihood = (held_out, torch.randn(30, 2)), bs.GaussianLikelihood(0.5)
    model = bs.posthoc(net, (x, y), likelihood=likelihood, validation=validation, prior_scale=0.3, draws=1000)
    rows = F.pad(net[:2](x), (0, 1), value=1.0)
    prior = prior_covariance(net[:2](x), net[:2](held_out), 0.3)
    covariance = torch.linalg.inv(torch.linalg.inv(prior) + rows.T @ rows / 0.25)
    mean = torch.column_stack([net[2].weight, net[2].bias]) + (y - net(x)).T @ rows @ covariance / 0.25
    draws = torch.cat([model.draws["2.weight"], model.draws["2.bias"][..., None]], 2)
    assert_gaussian(draws.flatten(1), mean.flatten(), torch.block_diag(covariance, covariance))
    assert (model.converged, model.temperature, model.prior_scale) == (True, 1, pytest.approx(0.3))


def test_a_classifier_on_separable_rows_agrees_with_importance_sampling():
    net, x = nn.Linear(2, 3).requires_grad_(False), torch.randn(12, 2)
    net.weight.mul_(3)
    y, new = net(x).argmax(1), 2 * torch.randn(20, 2)
    model = bs.posthoc(net, (x, y), likelihood=CLASSES, prior_scale=2.0, draws=1600)
    weights = torch.randn(100_000, 3, 3) @ torch.linalg.cholesky(prior_covariance(x, x, 2.0)).T

    def log_probs(rows):
        return (net(rows).T + weights @ F.pad(rows, (0, 1), value=1.0).T).log_softmax(1)

    shares, probs = log_probs(x)[:, y, range(12)].sum(1).softmax(0), log_probs(new).exp()
    mean = torch.einsum("m,mcr->rc", shares, probs)
    information = torch.special.entr(mean).sum(1) - shares @ torch.special.entr(probs).sum(1)
    prediction = model.predict(new)
    assert (prediction.mean - mean).abs().max() < 0.07
    assert (prediction.epistemic - information).abs().mean() < 0.02


def test_chosen_parameters_have_the_conjugate_posterior():
    net = nn.Sequential(nn.Linear(2, 1, bias=False), nn.Linear(1, 1)).requires_grad_(False)
    net[1].weight.fill_(2)
    x = torch.randn(50, 2)
    y = net(x) + x[:, :1] + torch.randn(50, 1)
    model = bs.posthoc(
        net, (x, y), likelihood=bs.GaussianLikelihood(1.0), parameters="0.*", prior_scale=3.0, draws=120
    )
    covariance = torch.linalg.inv(4 * x.T @ x)  # the prior has 1% of the data's weight
    mean = net[0].weight[0] + covariance @ (2 * x.T @ (y - net(x)))[:, 0]
    assert_gaussian(model.draws["0.weight"][:, 0], mean, covariance)


def test_an_overconfident_classifier_is_calibrated_and_knows_what_it_has_not_seen():
    net, x = nn.Linear(6, 3).requires_grad_(False), torch.randn(3000, 6)
    x[:, 5] = 0  # the rows never vary in this direction, and the network ignores it
    net.weight.normal_()[:, 5] = 0
    y = torch.distributions.Categorical(logits=net(x)).sample()
    best = F.cross_entropy(net(x[1200:]), y[1200:])
    net.weight.mul_(4), net.bias.mul_(4)
    model = bs.posthoc(net, (x[:400], y[:400]), likelihood=CLASSES, validation=(x[400:1200], y[400:1200]))
    assert -model.log_likelihood(x[1200:], y[1200:]) < best + 0.04
    assert 3 < model.temperature < 5.5
    seen, unseen = (model.predict(x[1200:] + shift * torch.eye(6)[5]).epistemic for shift in (0, 3))
    assert unseen.median() > 20 * seen.median()


@pytest.mark.parametrize("size", [1e-4, 1e5])
def test_the_noise_is_that_of_the_validation_rows_in_any_units(size):
    net, x = nn.Sequential(nn.Linear(3, 1), nn.Flatten(0)).requires_grad_(False), torch.randn(2500, 3)
    net[0].weight.mul_(size), net[0].bias.mul_(size)
    y = net(x) + size * torch.randn(2500) * torch.where(torch.arange(2500) < 200, 0.02, 0.2)
    model = bs.posthoc(
        net, (x[:200], y[:200]), likelihood=bs.GaussianLikelihood(), validation=(x[200:1000], y[200:1000])
    )
    prediction = model.predict(x[1000:])
    assert prediction.aleatoric.sqrt().mean() / size == pytest.approx(0.2, rel=0.12)
    assert 0.85 < ((prediction.lower < y[1000:]) & (y[1000:] < prediction.upper)).float().mean() < 0.95


def test_the_widest_scale_within_a_negligible_loss_of_the_best_is_chosen():
    losses = dict(zip(fit.SCALES, [0.52, 0.5, 0.503, 0.504, 0.508, 0.6, 0.1], strict=True))
    assert fit._widest_scale(losses.get, has_classes=True) == 2
    assert fit._widest_scale(losses.get, has_classes=False) == 4


def test_other_likelihoods():
    net, x = nn.Linear(3, 2).requires_grad_(False), torch.randn(600, 3)

    def fitted(likelihood, y):
        return bs.posthoc(
            net, (x[:100], y[:100]), likelihood=likelihood, validation=(x[100:], y[100:]), prior_scale=0.1
        )

    robust = bs.DistributionLikelihood(lambda out, b: Laplace(out, b), learn={"b": HalfNormal(1.0)})
    scales = fitted(robust, Laplace(net(x), 0.3).sample()).likelihood.learnt()["b"]
    assert scales.shape == (100,) and (scales - 0.3).abs().max() < 0.05
    counts = fitted(bs.DistributionLikelihood(lambda out: Poisson(out.exp())), torch.poisson(net(x).exp()))
    assert (counts.predict(x[:50]).mean.log() - net(x[:50])).abs().mean() < 0.15
    labels = fitted(bs.BernoulliLikelihood(), (3 * net(x)).sigmoid().bernoulli())
    assert 0.22 < labels.temperature < 0.5


def test_the_network_is_left_alone_and_its_body_runs_once_a_row():
    net = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 3))
    seen = []
    net[0].register_forward_hook(lambda _, inputs, __: seen.append(len(inputs[0])))
    before, (x, y) = copy.deepcopy(net.state_dict()), labelled(300)
    model = quickly(net, (x, y))
    assert 300 <= sum(seen) <= 300 + 40  # and five trials on a few rows
    seen.clear()
    probs = model.predict_proba(x)
    assert sum(seen) == 300
    assert net.training and all(p.requires_grad and p.grad is None for p in net.parameters())
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    torch.testing.assert_close(probs, net.eval()(x).softmax(1), atol=1e-3, rtol=0)
    nn.init.zeros_(net[0].weight)
    assert torch.equal(model.train().predict_proba(x), probs)
    assert model.double().predict_proba(x.double()).dtype == torch.float64


class Keywords(nn.Module):
    """Its head is not the last layer to be defined, nor to be called."""

    def __init__(self):
        super().__init__()
        self.head, self.other = nn.Linear(4, 3, bias=False), nn.Linear(4, 3)

    def forward(self, x=None, mask=None):
        return {"logits": self.head(x * mask), "other": self.other(x)}


def test_every_form_of_data_gives_the_same_draws():
    net, (x, y) = classifier(), labelled(100)
    expected, rows = quickly(net, (x, y), prior_scale=0.5), TensorDataset(x, y)
    for data in (
        rows,
        DataLoader(rows, 7),
        iter([(x[:1], y[:1]), (x[1:], y[1:])]),
        {"input": x, "labels": y},
    ):
        torch.testing.assert_close(quickly(net, data, prior_scale=0.5)(x), expected(x), atol=1e-2, rtol=0)
    state = torch.get_rng_state()
    with torch.inference_mode():
        assert torch.equal(quickly(net, (x, y), prior_scale=0.5).weights, expected.weights)
    assert torch.equal(torch.get_rng_state(), state)


def test_mappings_and_tuples_as_inputs():
    net, (x, y), mask = Keywords(), labelled(100), torch.rand(100, 4)
    named = {"x": x, "mask": mask}
    pairs = DataLoader([((a, b), c) for a, b, c in zip(x, mask, y, strict=True)], 32)
    for data, output, layer in [
        ((named, y), None, "head"),
        (((x, mask), y), "other", "other"),
        (pairs, None, "head"),
    ]:
        model = quickly(net, data, output=output)
        assert next(iter(model.draws)) == f"{layer}.weight"
        torch.testing.assert_close(
            model.predict_proba(named), net(x, mask)[output or "logits"].softmax(1), atol=1e-3, rtol=0
        )


class Centred(nn.Module):
    def forward(self, x):
        return x - x.mean(0)


@pytest.mark.parametrize(
    "layers, shape, dtype",
    [
        ([nn.Linear(4, 3), nn.LogSoftmax(1)], (100,), torch.float32),
        ([Centred(), nn.Linear(4, 3)], (100,), torch.float64),  # rows that depend on each other stay together
        ([nn.Linear(4, 3)], (70, 5), torch.float32),  # a label for each token
        ([nn.Linear(4, 3)], (100,), torch.bfloat16),
    ],
)
def test_a_narrow_prior_gives_the_network_back(layers, shape, dtype):
    net, x = nn.Sequential(*layers).to(dtype), torch.randn(*shape, 4, dtype=dtype)
    model = quickly(net, (x, torch.randint(3, shape).where(torch.rand(shape) < 0.9, -100)))
    assert (model.predict_proba(x) - net(x).double().softmax(-1)).abs().max() < 1e-3 + torch.finfo(dtype).eps


def hooked():
    layer = nn.Linear(4, 1)
    layer.register_forward_hook(lambda layer, inputs, outputs: 3 * outputs)
    return [layer]


@pytest.mark.parametrize(
    "ending", [lambda: [nn.Linear(4, 1), nn.ReLU()], lambda: [nn.Linear(4, 1), nn.Hardtanh(-9, 9)], hooked]
)
def test_what_follows_the_last_layer_counts_though_the_first_rows_do_not_show_it(ending):
    net, x = nn.Sequential(*ending()).requires_grad_(False), torch.randn(20, 4)
    net[0].bias.fill_(5)
    data, likelihood = (x, net(x) + torch.randn(20, 1)), bs.GaussianLikelihood(1.0)
    with pytest.raises(ValueError, match="parameters="):
        quickly(net, data, likelihood=likelihood)
    model = quickly(net, data, likelihood=likelihood, parameters=net[0])
    torch.testing.assert_close(model(50 * x).mean(0), net(50 * x), atol=0.01, rtol=0)


def test_no_block_of_rows_is_a_lone_one():
    x = torch.randn(65, 4)
    net = nn.Linear(4, 1).requires_grad_(False)
    options = {"likelihood": bs.GaussianLikelihood(1.0), "parameters": "bias", "output": torch.squeeze}
    model = quickly(net, (x, x[:, 0]), **options)
    torch.testing.assert_close(model.predict(x).mean, net(x)[:, 0], atol=1e-3, rtol=0)


def test_scoring_in_pieces_gives_the_same_temperature(monkeypatch):
    net, data, validation = classifier(), labelled(), labelled()
    whole = quickly(net, data, validation=validation).temperature
    monkeypatch.setattr(fit, "_SCORED_AT_ONCE", 25)
    assert quickly(net, data, validation=validation).temperature == pytest.approx(whole, rel=0.01)


def test_naming_the_last_layer_changes_nothing():
    net, data = classifier(), labelled()
    expected = quickly(net, data).weights
    for parameters in (net[2], ["2.bias", net[2].weight]):
        assert torch.equal(quickly(nn.DataParallel(net), data, parameters=parameters).weights, expected)


def test_it_warns_without_validation_and_when_the_chains_disagree(monkeypatch):
    with pytest.warns(UserWarning, match="Without validation") as caught:
        quickly(classifier(), labelled())
    assert caught[0].filename == __file__
    monkeypatch.setattr("bayes_svgd.estimators.posthoc.chains.LONGEST_STEP", 1e-3)
    monkeypatch.setattr("bayes_svgd.estimators.posthoc.chains.MOST_STEPS_A_DRAW", 1)
    with pytest.warns(bs.ConvergenceWarning, match="R-hat"):
        assert not quickly(classifier(), labelled(), prior_scale=1.0, validation=labelled()).converged


X, Y = torch.linspace(-1, 1, 80).view(20, 4), torch.arange(20) % 3


@pytest.mark.parametrize(
    "change, message",
    [
        ({"net": nn.Sequential(nn.Linear(4, 3), nn.Softmax(1))}, "returns probabilities"),
        (
            {
                "net": nn.Sequential(nn.Linear(4, 1), nn.Sigmoid()),
                "parameters": "0.*",
                "likelihood": bs.BernoulliLikelihood(),
            },
            "returns probabilities",
        ),
        ({"data": list(zip(X, Y, strict=True))}, "Wrap it in a DataLoader"),
        ({"net": nn.Sequential(nn.Linear(4, 3), nn.Tanh())}, "parameters="),
        ({"net": nn.Sequential(*[nn.Linear(4, 4)] * 2)}, "used once"),
        ({"net": nn.LSTM(4, 3)}, "output="),
        ({"net": classifier().state_dict()}, "nn.Module"),
        ({"net": Keywords(), "data": ((X, X), Y), "parameters": "other.*"}, "does not depend"),
        ({"parameters": "*lora*"}, "matches no name"),
        ({"parameters": classifier()[2]}, "none of the network's"),
        ({"parameters": []}, "empty"),
        ({"data": X}, r"\(inputs, targets\)"),
        ({"data": (X.numpy(), Y.numpy())}, "with tensors"),
        ({"data": (X.numpy(), Y)}, "as_tensor"),
        ({"data": (X, X, Y)}, "several inputs"),
        ({"data": (X, Y[:-1])}, "20 rows of inputs but 19"),
        ({"data": (X, Y + 1)}, "[Ll]abels|[Tt]argets"),
        ({"data": (X, Y + 1), "validation": (-X, Y)}, "[Ll]abels|[Tt]argets"),
        ({"data": (X, Y + 1), "validation": (-X, Y), "parameters": "0.*"}, "[Ll]abels|[Tt]argets"),
        ({"data": (X.log(), Y)}, "on data hold NaN"),
        ({"validation": []}, "validation has no rows"),
        ({"validation": (X, Y)}, "never trained on"),
        ({"likelihood": bs.CategoricalLikelihood}, "instance"),
        ({"draws": 8}, "at least 32"),
        ({"prior_scale": 0}, "positive"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bs.posthoc(**{"net": classifier(), "data": (X, Y), "likelihood": CLASSES} | change)


@pytest.mark.parametrize("parameters", [None, "0.bias"])
def test_a_saved_model_predicts_the_same(parameters, tmp_path):
    net, path = classifier(), tmp_path / "model.pt"
    model = quickly(net, labelled(), validation=labelled(), parameters=parameters, prior_scale=0.1)
    model.save(path)
    twins = (
        bs.PosthocModel.load(path, net, likelihood=CLASSES),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
    )
    for twin in twins:
        assert torch.equal(twin.predict_proba(X), model.predict_proba(X)) and repr(twin) == repr(model)
    with pytest.raises(ValueError, match="other weights"):
        bs.PosthocModel.load(path, classifier(), likelihood=CLASSES)
    with pytest.raises(ValueError, match="fitted with CategoricalLikelihood"):
        bs.PosthocModel.load(path, net, likelihood=bs.BernoulliLikelihood())
    torch.save(torch.load(path) | {"version": 99}, path)
    with pytest.raises(ValueError, match="Upgrade"):
        bs.PosthocModel.load(path, net, likelihood=CLASSES)


def stored_network():
    net = nn.Sequential(nn.Linear(4, 2), nn.ReLU(), nn.Linear(2, 1))
    nn.utils.vector_to_parameters((torch.arange(13.0) % 5 - 1) / 4, net.parameters())
    return net


def test_a_file_of_version_1_opens():
    model = bs.PosthocModel.load(FIXTURE, stored_network(), likelihood=bs.GaussianLikelihood())
    prediction = model.predict(X[-1:])
    assert [
        prediction.mean.item(),
        prediction.aleatoric.item(),
        prediction.epistemic.item(),
    ] == pytest.approx([0.1744295, 0.137781, 0.0113775], rel=1e-4)
    with pytest.raises(ValueError, match=r"not GaussianLikelihood\(sd=2\)"):
        bs.PosthocModel.load(FIXTURE, stored_network(), likelihood=bs.GaussianLikelihood(2.0))

import math

import pytest
import torch
from scipy import optimize, stats
from torch import nn
from torch.distributions import Bernoulli, Categorical, Gamma, Laplace, Normal, Poisson

import bayes_svgd as bs


def network(outputs=1, n=6, **options):
    module = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, outputs)).double()
    return bs.ParticleModule(module, n, num_data=40, **options)


def assert_equal_up_to_a_constant(ours, reference):
    torch.testing.assert_close(ours - ours[0], reference - reference[0])


def flat(*tensors):
    return torch.cat([tensor.flatten(1) for tensor in tensors], 1)


def precision_terms(part, shape, rate):
    log_precision = part.precision.log_value
    density = Gamma(*torch.tensor([shape, rate], dtype=torch.float64)).log_prob(log_precision.exp())
    return (-log_precision / 2).exp(), (density + log_precision)[:, 0]


@pytest.fixture
def inputs():
    return torch.randn(10, 3, dtype=torch.float64)


@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])  # the second would run natively
@pytest.mark.parametrize("options", [{"outputs": 2}, {"sd": [0.1, 3.0]}], ids=["learnt", "fixed"])
def test_each_output_may_have_its_own_noise(inputs, activation, options):
    module = nn.Sequential(nn.Linear(3, 4), activation(), nn.Linear(4, 2)).double()
    model = bs.ParticleModule(module, 6, likelihood=bs.GaussianLikelihood(**options), num_data=40)
    targets, joint = inputs[:, :2], -model.prior_potential()
    if (log_precision := model.likelihood.precision.log_value) is None:
        sds = inputs.new_tensor(options["sd"]).expand(6, 2)
    else:
        sds = (-log_precision / 2).exp()
        joint = joint + (Gamma(*inputs.new_tensor([1, 0.1])).log_prob(sds**-2) + log_precision).sum(1)
        assert model.with_prior_draws(9).likelihood.precision.log_value.unique().numel() == 18
    noise = Normal(model(inputs), sds[:, None])
    joint, index = joint + 4 * noise.log_prob(targets).sum((1, 2)), torch.tensor([5, 1, 2])
    assert_equal_up_to_a_constant(model.potential(inputs, targets, index), -joint[index])
    torch.testing.assert_close(noise.cdf(model.predict(inputs).upper).mean(0), torch.full_like(targets, 0.95))
    torch.testing.assert_close(model.predict_cdf(inputs, targets), noise.cdf(targets).mean(0))


def test_noises_must_match_the_outputs(inputs):
    for likelihood in (bs.GaussianLikelihood(outputs=10), bs.GaussianLikelihood([1.0] * 10)):
        with pytest.raises(ValueError, match=r"each of 10 outputs.*given="):
            network(likelihood=likelihood).potential(inputs, inputs[:, 0])
    for options in ({"sd": []}, {"sd": [1, 0]}, {"sd": [1, 2], "outputs": 3}, {"outputs": 0}):
        with pytest.raises(ValueError, match="must"):
            bs.GaussianLikelihood(**options)


def test_the_regression_network_of_liu_and_wang_has_its_joint_density(inputs):
    model, targets = network(likelihood=bs.GaussianLikelihood(), prior=bs.GaussianPrior()), inputs.sum(1)
    weight_sd, weight_hyperprior = precision_terms(model.prior, 1, 0.1)
    noise_sd, noise_hyperprior = precision_terms(model.likelihood, 1, 0.1)
    joint = (
        Normal(0, weight_sd).log_prob(flat(*model.module.parameters())).sum(1)
        + 4 * Normal(model(inputs)[..., 0], noise_sd).log_prob(targets).sum(1)
        + weight_hyperprior
        + noise_hyperprior
    )
    assert_equal_up_to_a_constant(model.potential(inputs, targets), -joint)
    index = torch.tensor([5, 1, 2])
    assert_equal_up_to_a_constant(model.potential(inputs, targets[:, None], index), -joint[index])


def test_minibatch_potentials_average_to_the_whole():
    inputs, targets = torch.randn(40, 3, dtype=torch.float64), torch.randint(2, (40,))
    model = network(likelihood=bs.BernoulliLikelihood())
    parts = [model.potential(x, y) for x, y in zip(inputs.split(8), targets.split(8), strict=True)]
    torch.testing.assert_close(torch.stack(parts).mean(0), model.potential(inputs, targets))


def test_priors_compose_by_name():
    learnt = bs.GaussianPrior(shape=2, rate=3)
    model = network(prior={"*.bias": bs.GaussianPrior(2.0), "0.*": Laplace(0.0, 0.5), "*": learnt})
    first, _, last = model.module
    sd, hyperprior = precision_terms(model.prior.parts[2], 2, 3)
    density = (
        Normal(0.0, 2.0).log_prob(flat(first.bias, last.bias)).sum(1)
        - flat(first.weight).abs().sum(1) / 0.5
        + Normal(0, sd).log_prob(flat(last.weight)).sum(1)
        + hyperprior
    )
    assert_equal_up_to_a_constant(model.prior_potential(), -density)
    assert_equal_up_to_a_constant(model.prior_potential([4, 2]), -density[[4, 2]])


def test_models_do_not_share_learnt_precisions():
    parts = {"likelihood": bs.GaussianLikelihood(), "prior": bs.GaussianPrior()}
    first, second = network(**parts), network(n=2, **parts)
    assert [len(p) for p in first.parameters()] == [6] * 6
    assert [len(p) for p in second.parameters()] == [2] * 6


def test_log_probs_match_torch_distributions():
    outputs = torch.randn(5, 7, 2, 3, dtype=torch.float64)
    reals, bits, classes = torch.randn(7, 2, 3), torch.randint(2, (7, 2, 3)), torch.randint(3, (7, 2))
    for likelihood, targets, expected in [
        (bs.GaussianLikelihood(0.3), reals, Normal(outputs, 0.3).log_prob(reals)),
        (bs.BernoulliLikelihood(), bits, Bernoulli(logits=outputs).log_prob(bits.double())),
        (bs.CategoricalLikelihood(), classes, Categorical(logits=outputs).log_prob(classes)),
    ]:
        torch.testing.assert_close(likelihood.log_prob(outputs, targets), expected.flatten(2).sum(2))


@pytest.mark.parametrize("level", [0.5, 0.9, 0.999])
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_regression_intervals_are_quantiles_of_the_mixture(inputs, level, dtype, tolerance):
    model, inputs = network(likelihood=bs.GaussianLikelihood(initial_sd=0.2)).to(dtype), inputs.to(dtype)
    model.likelihood.precision.log_value.data.normal_(2, 1)
    prediction = model.predict(inputs, level=level, block_rows=4)
    means = model(inputs).detach().double().numpy()[..., 0]
    sds = (-model.likelihood.precision.log_value.detach().double() / 2).exp().numpy()[:, 0]

    def quantile(row, probability):
        return optimize.brentq(lambda y: stats.norm.cdf(y, means[:, row], sds).mean() - probability, -50, 50)

    for bound, probability in [(prediction.lower, (1 - level) / 2), (prediction.upper, (1 + level) / 2)]:
        assert bound[:, 0].tolist() == pytest.approx(
            [quantile(i, probability) for i in range(10)], abs=tolerance
        )
        assert model.predict_cdf(inputs, bound[:, 0]).tolist() == pytest.approx(
            [probability] * 10, abs=tolerance
        )
    second_moment = (means**2 + sds[:, None] ** 2).mean(0)
    assert prediction.mean[:, 0].numpy() == pytest.approx(means.mean(0), abs=tolerance)
    assert prediction.total[:, 0].numpy() == pytest.approx(second_moment - means.mean(0) ** 2, abs=tolerance)
    assert prediction.epistemic[:, 0].numpy() == pytest.approx(means.var(0), abs=tolerance)


def test_disagreement_is_epistemic_and_shared_doubt_is_aleatoric():
    logits = torch.tensor([[200.0, 0.0], [-200.0, 0.0]])  # two particles, two rows
    prediction = bs.BernoulliLikelihood().summarise(logits, 0.9)
    torch.testing.assert_close(prediction.mean, torch.full((2, 2), 0.5))
    torch.testing.assert_close(prediction.epistemic, torch.tensor([math.log(2), 0]))
    torch.testing.assert_close(prediction.aleatoric, torch.tensor([0, math.log(2)]))


@pytest.mark.parametrize("n", [1, 2, 31])
def test_class_intervals_are_quantiles_over_particles(inputs, n):
    model = network(3, n, likelihood=bs.CategoricalLikelihood())
    prediction, probs = model.predict(inputs, level=0.8), model(inputs).detach().softmax(-1)
    torch.testing.assert_close(prediction.lower, probs.quantile(0.1, dim=0))
    torch.testing.assert_close(prediction.upper, probs.quantile(0.9, dim=0))
    torch.testing.assert_close(prediction.total, Categorical(probs.mean(0)).entropy())


def test_a_likelihood_of_your_own_is_scaled_and_its_shape_is_checked(inputs):
    class Counts(bs.Likelihood):
        def log_prob(self, outputs, targets, particles=None):
            return Poisson(outputs.exp()).log_prob(targets)

    counts = torch.randint(5, (10,)).double()
    model = bs.BayesianLinearRegression(3, 4, 50, likelihood=Counts()).double()
    difference = model.potential(inputs, counts) - model.potential(inputs, 0 * counts)
    torch.testing.assert_close(difference, -5 * (counts * model(inputs) - (counts + 1).lgamma()).sum(1))

    class Summed(bs.Likelihood):
        def log_prob(self, outputs, targets, particles=None):
            return Poisson(outputs.exp()).log_prob(targets).sum(1)

    summed = network(likelihood=Summed())
    for method in (summed.potential, summed.log_likelihood):
        with pytest.raises(ValueError, match=r"Summed.log_prob must return shape \[6, 10\].*\[6, 1\]"):
            method(inputs, counts[:, None])


def test_svgd_finds_the_closed_form_posterior_of_a_linear_layer():
    inputs = torch.randn(30, 1) + 0.5
    targets = 2 * inputs[:, 0] - 1 + 0.5 * torch.randn(30)
    model = bs.ParticleModule(
        nn.Linear(1, 1), 100, likelihood=bs.GaussianLikelihood(0.5), prior=bs.GaussianPrior(0.4), num_data=30
    )
    sampler = bs.SVGD(model.parameters(), lr=0.1, step_rule="adam")
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(sampler, 400)
    for _ in range(400):
        sampler.zero_grad()
        model.potential(inputs, targets, particles=sampler.batch).sum().backward()
        sampler.step()
        schedule.step()
    design = torch.cat([inputs, torch.ones(30, 1)], 1)
    covariance = torch.linalg.inv(design.T @ design / 0.5**2 + torch.eye(2) / 0.4**2)
    draws = flat(*sampler.particles())
    torch.testing.assert_close(draws.mean(0), covariance @ design.T @ targets / 0.5**2, atol=0.01, rtol=0)
    torch.testing.assert_close(draws.T.cov(), covariance, atol=0, rtol=0.1)


@pytest.mark.parametrize(
    "outputs, likelihood, targets, message",
    [
        (2, bs.GaussianLikelihood(), torch.zeros(10), r"shape \[10\], but the outputs need \[10, 2\]"),
        (1, bs.GaussianLikelihood(), torch.zeros(1), r"shape \[1\]"),
        (1, bs.BernoulliLikelihood(), -torch.ones(10), r"0 or 1, but include \[-1.0\]"),
        (3, bs.CategoricalLikelihood(), torch.zeros(10, 3), "one-hot"),
        (3, bs.CategoricalLikelihood(), torch.full((10,), 3), r"0 to 2, but include \[3\]"),
        (1, bs.CategoricalLikelihood(), torch.zeros(10), "use BernoulliLikelihood"),
    ],
)
def test_targets_that_would_give_a_wrong_posterior_are_refused(inputs, outputs, likelihood, targets, message):
    with pytest.raises(ValueError, match=message):
        network(outputs, likelihood=likelihood).potential(inputs, targets)


@pytest.mark.parametrize(
    "prior, message",
    [
        ({"*.bias": bs.GaussianPrior()}, r"No pattern.*0\.weight"),
        ({"head.*": bs.GaussianPrior(), "*": bs.GaussianPrior()}, r"'head\.\*' matches none"),
        (Gamma(1.0, 1.0), "over all reals"),
        (Normal(torch.zeros(3), 1.0), "scalar"),
    ],
)
def test_bad_priors_are_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        network(prior=prior)


def test_a_num_data_below_the_minibatch_is_questioned():
    with pytest.warns(UserWarning, match=r"64 rows, but num_data is 40.*len\(loader\)"):
        network(likelihood=bs.GaussianLikelihood()).potential(torch.ones(64, 3).double(), torch.ones(64))


def test_state_dict_keys_stay_as_released():
    model = network(
        likelihood=bs.GaussianLikelihood(), prior={"0.*": bs.GaussianPrior(), "*": bs.GaussianPrior(1.0)}
    )
    assert {name: list(values.shape) for name, values in model.state_dict().items()} == {
        "module.0.weight": [6, 4, 3],
        "module.0.bias": [6, 4],
        "module.2.weight": [6, 1, 4],
        "module.2.bias": [6, 1],
        "prior.parts.0.precision.log_value": [6, 1],
        "likelihood.precision.log_value": [6, 1],
    }
    assert list(bs.BayesianLinearRegression(2, 3, 9).state_dict()) == [
        "theta",
        "likelihood.precision.log_value",
    ]


def test_num_data_is_never_guessed():
    model = bs.ParticleModule(nn.Linear(1, 1), 2, likelihood=bs.GaussianLikelihood())
    with pytest.raises(ValueError, match="num_data"):
        model.potential(torch.ones(3, 1), torch.ones(3))

"""Likelihoods against cross_entropy and SciPy, and users' own against a loop over particles and rows."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch import nn
from torch.nn import functional as F

import bayes_svgd as bs


def network(likelihood, outputs=1, n=6, rows=6):
    return bs.ParticleModule(nn.Linear(3, outputs), n, likelihood=likelihood, num_data=rows).double()


def fit_term(model, *data, **keywords):
    return model.potential(*data, **keywords) - model.prior_potential() - model.likelihood.hyperprior()


def written_as(formula):
    class Own(bs.Likelihood):
        def log_prob(self, outputs, targets, particles=None):
            return formula(outputs, targets)

    return Own()


def student(location, targets):
    return D.StudentT(4.0, location, 0.1).log_prob(targets)


WAYS_TO_WRITE_IT = {
    "squeezed": lambda out, y: student(out.squeeze(-1), y),
    "indexed": lambda out, y: student(out[..., 0], y),
    "elementwise": student,
    "summed": lambda out, y: student(out, y).sum(-1),
    "targets widened": lambda out, y: student(out, y[:, None])[..., 0],
    "targets flattened": lambda out, y: student(out[..., 0], y.flatten()),
}


@pytest.mark.parametrize("formula", WAYS_TO_WRITE_IT.values(), ids=WAYS_TO_WRITE_IT)
@pytest.mark.parametrize("rows", [6, 9, 2, 1])
@pytest.mark.parametrize("column", [False, True])
def test_a_likelihood_of_your_own_takes_either_shape_of_targets(formula, rows, column):
    model, x = network(written_as(formula), rows=rows), torch.randn(rows, 3).double()
    y = torch.randn(rows).double()
    expected = stats.t.logpdf(y, 4, model(x).detach()[..., 0], 0.1).sum(1)
    for _ in range(2):  # the second call goes by what the first found
        assert (-fit_term(model, x, y[:, None] if column else y)).tolist() == pytest.approx(
            expected, rel=1e-6
        )
    assert model.potential(x, y[:, None] if column else y, slice(0)).shape == (0,)


@pytest.mark.parametrize(
    "formula",
    [
        lambda out, y: student(out[..., 0] - out.mean(), y),
        lambda out, y: student(out[..., 0], y).log_softmax(0),
        lambda out, y: student(out[..., 0] / out.detach().std(), y),
    ],
)
def test_a_value_that_depends_on_other_particles_is_refused(formula):
    model = bs.ParticleModule(nn.Linear(3, 1), 6, likelihood=written_as(formula), num_data=6, jitter=1e-6)
    with pytest.raises(ValueError, match="depending on the other particles"):
        model.potential(3 * torch.randn(6, 3), torch.randn(6))


class OwnScale(bs.Likelihood):
    def __init__(self, scale_of):
        super().__init__()
        self.scale_of = scale_of

    def allocate(self, num_particles, like):
        self.scale = nn.Parameter(1 + torch.rand(num_particles))

    def log_prob(self, outputs, targets, particles=None):
        scale = self.scale_of(self.scale, slice(None) if particles is None else particles)
        return D.Normal(outputs[..., 0], scale).log_prob(targets)


@pytest.mark.parametrize("column", [False, True])
def test_a_parameter_of_your_own_likelihood_belongs_to_its_particle(column):
    x, y = torch.randn(6, 3).double(), torch.randn(6).double()
    given = y[:, None] if column else y
    for scale_of, chosen in [(lambda s, i: s[i, None], slice(2, 5)), (lambda s, i: s[:, None], slice(None))]:
        model = network(OwnScale(scale_of))
        expected = -stats.norm.logpdf(y, model(x).detach()[..., 0], model.likelihood.scale.detach()[:, None])
        found = model.potential(x, given, chosen) - model.prior_potential(chosen)
        assert found.tolist() == pytest.approx(expected.sum(1)[chosen])
    with pytest.raises(ValueError, match="other particles"):
        network(OwnScale(lambda s, i: s[i])).potential(x, given)  # [m] meets the rows


def test_a_traced_likelihood_cannot_broadcast_rows_against_particles():
    model = network(written_as(WAYS_TO_WRITE_IT["squeezed"]))
    x, y = torch.randn(6, 3).double(), torch.randn(6, 1).double()
    with pytest.raises((RuntimeError, ValueError), match="broadcast"):
        torch.func.grad(lambda x: model.potential(x, y).sum())(x)


def convolution(classes, **keywords):
    likelihood = bs.CategoricalLikelihood(**keywords)
    return bs.ParticleModule(nn.Conv2d(2, classes, 1), 4, likelihood=likelihood, num_data=4)


@pytest.mark.parametrize("classes, height, width", [(4, 4, 4), (3, 5, 2), (3, 2, 1)])
@pytest.mark.parametrize("dim", [1, -3])
@pytest.mark.parametrize("ignore_index, weighted", [(-100, False), (255, True), (0, True)])
def test_categorical_equals_cross_entropy(classes, height, width, dim, ignore_index, weighted):
    options = {"ignore_index": ignore_index, "weight": torch.rand(classes) if weighted else None}
    model, x = convolution(classes, dim=dim, **options), torch.randn(4, 2, height, width)
    y = torch.randint(1, classes, (4, height, width))
    y[0], y[1, 0] = ignore_index, ignore_index
    logits = model(x).detach()
    expected = torch.stack([F.cross_entropy(each, y, reduction="sum", **options) for each in logits])
    torch.testing.assert_close(fit_term(model, x, y.byte() if ignore_index == 255 else y), expected)
    torch.testing.assert_close(model.predict_proba(x), logits.softmax(2).mean(0))
    torch.testing.assert_close(model.predict(x).upper, logits.softmax(2).quantile(0.95, dim=0))
    assert model.predict(x).epistemic.shape == model.predict_draws(x).shape[1:] == y.shape
    plain = torch.stack([F.cross_entropy(z, y, reduction="none", ignore_index=ignore_index) for z in logits])
    scores = (-plain.sum((2, 3))).logsumexp(0) - math.log(4)
    torch.testing.assert_close(model.log_likelihood(x, y), scores[1:].mean())


@pytest.mark.parametrize("classes, height, width", [(4, 4, 4), (3, 4, 4), (3, 5, 2)])
def test_images_without_dim_are_refused(classes, height, width):
    model, x = convolution(classes), torch.randn(4, 2, height, width)
    with pytest.raises(ValueError, match=r"dim=1"):
        model.potential(x, torch.zeros(4, height, width, dtype=torch.long))
    with pytest.raises(ValueError, match="dim=1") if height == width else pytest.warns(match="dim=1"):
        model.predict_proba(x)


@pytest.mark.filterwarnings("error")
def test_sequences_with_classes_last_need_no_dim_once_a_batch_has_shown_it():
    model = network(bs.CategoricalLikelihood(), outputs=4)
    for length in (7, 4):
        x, y = torch.randn(6, length, 3).double(), torch.randint(4, (6, length))
        expected = torch.stack([F.cross_entropy(each.mT, y, reduction="sum") for each in model(x)])
        torch.testing.assert_close(fit_term(model, x, y), expected)
        torch.testing.assert_close(model.predict_proba(x), model(x).softmax(-1).mean(0))


def softplus(values):
    return np.logaddexp(0, values)


# Each family in torch for an output [rows, 2], and in SciPy for its two columns.
FAMILIES = {
    "poisson": (lambda o: D.Poisson(5 * o[:, 0].exp()), lambda a, b: stats.poisson(5 * np.exp(a))),
    "rare counts": (lambda o: D.Poisson(o[:, 0].exp() / 50), lambda a, b: stats.poisson(np.exp(a) / 50)),
    "negative binomial": (
        lambda o: D.NegativeBinomial(3.5, logits=o[..., 0]),
        lambda a, b: stats.nbinom(3.5, 1 / (1 + np.exp(a))),
    ),
    "binomial": (lambda o: D.Binomial(7, logits=o[:, 0]), lambda a, b: stats.binom(7, 1 / (1 + np.exp(-a)))),
    "geometric": (lambda o: D.Geometric(logits=o[:, 0]), lambda a, b: stats.geom(1 / (1 + np.exp(-a)), -1)),
    "two heads": (lambda o: D.Normal(o[:, 0], F.softplus(o[:, 1])), lambda a, b: stats.norm(a, softplus(b))),
    "student": (lambda o: D.StudentT(5.0, o[:, :1], 0.5), lambda a, b: stats.t(5, a, 0.5)),
    "cauchy": (lambda o: D.Cauchy(1000 + o[:, 0], 0.5), lambda a, b: stats.cauchy(1000 + a, 0.5)),
    "lognormal": (lambda o: D.LogNormal(o[:, 0] - 9, 0.5), lambda a, b: stats.lognorm(0.5, 0, np.exp(a - 9))),
    "gamma": (lambda o: D.Gamma(2.0, o[:, 0].exp()), lambda a, b: stats.gamma(2, 0, np.exp(-a))),
    "beta": (lambda o: D.Beta(o[:, 0].exp() + 1, 2.0), lambda a, b: stats.beta(np.exp(a) + 1, 2)),
}


@pytest.mark.parametrize("ours, theirs", FAMILIES.values(), ids=FAMILIES)
def test_any_distribution_scores_predicts_and_draws_as_scipy_says(ours, theirs):
    model, x = network(bs.DistributionLikelihood(ours), outputs=2), torch.randn(6, 3).double()
    exact = theirs(*model(x).detach().numpy().transpose(2, 0, 1))
    y, discrete = exact.rvs(random_state=0)[0], hasattr(exact.dist, "pmf")
    log_probs = exact.logpmf(y) if discrete else exact.logpdf(y)
    for targets in (torch.tensor(y), torch.tensor(y)[:, None]):
        assert (-fit_term(model, x, targets)).tolist() == pytest.approx(log_probs.sum(1))
        assert model.predict_cdf(x, targets).flatten().tolist() == pytest.approx(exact.cdf(y).mean(0))

    prediction = model.predict(x, level=0.8)
    for bound, share in (
        (prediction.lower.flatten().numpy(), 0.1),
        (prediction.upper.flatten().numpy(), 0.9),
    ):
        if discrete:
            assert (exact.cdf(bound - 1).mean(0) < share).all() and (share <= exact.cdf(bound).mean(0)).all()
        else:
            assert exact.cdf(bound).mean(0) == pytest.approx(share)
    if np.isfinite(exact.var()).all():
        assert prediction.mean.flatten().tolist() == pytest.approx(exact.mean().mean(0))
        assert prediction.aleatoric.flatten().tolist() == pytest.approx(exact.var().mean(0))
        assert prediction.epistemic.flatten().tolist() == pytest.approx(exact.mean().var(0))
    draws = model.predict_draws(x, [0, 1, 2, 3, 4, 5] * 200, per_particle=2).flatten(1).numpy()
    assert (draws <= y).mean(0) == pytest.approx(exact.cdf(y).mean(0), abs=0.045)


def mixture(out):
    weights = D.Categorical(logits=torch.zeros_like(out))
    return D.MixtureSameFamily(weights, D.Normal(out, 0.3))


@pytest.mark.parametrize(
    "function, tolerance",
    [
        (mixture, 0.015),
        (lambda o: D.Independent(D.Laplace(o, 1.0), 1), 0.015),
        (lambda o: D.Uniform(o, o + 0.2), 0.015),
        (lambda o: D.MultivariateNormal(o, torch.tensor([[1, 0.8], [0.8, 2]]).double()), 0.015),
        (lambda o: D.Dirichlet(1 + o.exp()), 0.03),
        (lambda o: D.FisherSnedecor(6 + o.exp(), torch.tensor(9.0)), 0.03),
        (lambda o: D.TransformedDistribution(D.StudentT(4.0, o, 1.0), [D.SigmoidTransform()]), 0.03),
    ],
)
def test_intervals_of_other_distributions_hold_their_share_of_draws(function, tolerance):
    model, x = network(bs.DistributionLikelihood(function), outputs=2), torch.randn(4, 3).double()
    draws = torch.cat([function(out).sample((3000,)) for out in model(x).detach()])
    prediction = model.predict(x, level=0.8)
    for bound, share in ((prediction.lower, 0.1), (prediction.upper, 0.9)):
        assert (draws <= bound).double().mean(0).numpy() == pytest.approx(share, abs=tolerance)
    torch.testing.assert_close(prediction.mean, draws.mean(0), atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "function, built_in, outputs",
    [
        (lambda o: D.Categorical(logits=o), bs.CategoricalLikelihood(), 3),
        (lambda o: D.Bernoulli(logits=o), bs.BernoulliLikelihood(), 1),
        (lambda o: D.Normal(o, 0.5), bs.GaussianLikelihood(0.5), 1),
    ],
)
def test_a_distribution_equals_the_built_in_likelihood(function, built_in, outputs):
    model, twin = network(bs.DistributionLikelihood(function), outputs), network(built_in, outputs)
    twin.load_state_dict(model.state_dict())
    x, y = torch.randn(6, 3).double(), torch.randint(2, (6,))
    torch.testing.assert_close(model.potential(x, y), twin.potential(x, y))
    torch.testing.assert_close(vars(model.predict(x)), vars(twin.predict(x)))
    ours, theirs = (each.predict_draws(x, list(range(6)) * 1000).double() for each in (model, twin))
    torch.testing.assert_close(ours.mean(0), theirs.mean(0), atol=0.08, rtol=0)
    torch.testing.assert_close(ours.std(0), theirs.std(0), atol=0.08, rtol=0)


def test_learnt_parameters_have_their_prior_and_its_jacobian():
    likelihood = bs.DistributionLikelihood(
        lambda out, scale: D.StudentT(4.0, out, scale), learn={"scale": D.HalfNormal(2.0)}
    )
    model, x, y = network(likelihood), torch.randn(6, 3).double(), torch.randn(6).double()
    scale = model.likelihood.learnt()["scale"].detach().numpy()
    joint = stats.t.logpdf(y, 4, model(x).detach()[..., 0], scale[:, None]).sum(1)
    joint += stats.halfnorm.logpdf(scale, 0, 2) + np.log(scale)
    for chosen in (slice(None), [4, 1], slice(0)):
        found = model.potential(x, y, chosen) - model.prior_potential(chosen)
        assert found.tolist() == pytest.approx(-joint[chosen])


KNOWN_NOISE = {
    "fixed": bs.GaussianLikelihood(1.0),
    "learnt": bs.GaussianLikelihood(),
    "distribution": bs.DistributionLikelihood(lambda out, sd: D.Normal(out.flatten(), sd)),
}


@pytest.mark.parametrize("kind", KNOWN_NOISE)
@pytest.mark.parametrize("linear", [False, True])
def test_known_noise_follows_its_row(kind, linear):
    likelihood = KNOWN_NOISE[kind]
    model = (
        bs.BayesianLinearRegression(3, 6, 6, likelihood=likelihood).double()
        if linear
        else network(likelihood)
    )
    x, y, errors = torch.randn(6, 3).double(), torch.randn(6).double(), 0.1 + torch.rand(6).double()
    extra = (-model.likelihood.precision.log_value.detach()).exp() if kind == "learnt" else 0
    exact = stats.norm(model(x).detach().flatten(1), (errors**2 + extra).sqrt())
    given = {"sd": errors}
    found = model.potential(x, y, given=given) - model.potential(x, y, given=given, weights=torch.zeros(6))
    assert found.tolist() == pytest.approx(-exact.logpdf(y).sum(1))
    upper = model.predict(x, given=given, block_rows=4).upper.flatten()
    assert exact.cdf(upper).mean(0) == pytest.approx(0.95)
    assert model.predict_cdf(x, upper, given=given, block_rows=4).numpy() == pytest.approx(0.95)


def test_a_mixture_of_normals_is_a_prior():
    spike_and_slab = D.MixtureSameFamily(
        D.Categorical(torch.tensor([0.7, 0.3])), D.Normal(0.0, torch.tensor([0.1, 2]))
    )
    model = bs.ParticleModule(nn.Linear(2, 1, bias=False), 2, prior=spike_and_slab)
    weights = model.module.weight.detach().flatten(1)
    density = 0.7 * stats.norm.pdf(weights, 0, 0.1) + 0.3 * stats.norm.pdf(weights, 0, 2)
    assert model.prior_potential().tolist() == pytest.approx(-np.log(density).sum(1), abs=1e-5)
    positive = D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Exponential(torch.ones(2)))
    with pytest.raises(ValueError, match="over all reals"):
        bs.ParticleModule(nn.Linear(2, 1), 2, prior=positive)


@pytest.mark.parametrize(
    "likelihood, keywords, error, message",
    [
        (lambda: bs.DistributionLikelihood(lambda o: o), {}, TypeError, "must return a torch distribution"),
        (
            lambda: bs.DistributionLikelihood(lambda o: D.Normal(o, torch.ones(6))),
            {},
            ValueError,
            "broadcast",
        ),
        (
            lambda: bs.DistributionLikelihood(lambda o: D.Normal(o.sum(), 1.0)),
            {},
            ValueError,
            "each of its 6",
        ),
        (lambda: bs.DistributionLikelihood(lambda o: D.Poisson(o.exp())), {}, ValueError, "support"),
        (lambda: bs.DistributionLikelihood(D.Normal(0.0, 1.0)), {}, TypeError, "takes a function"),
        (
            lambda: bs.DistributionLikelihood(D.Normal, learn={"scale": 1.0}),
            {},
            TypeError,
            "continuous prior",
        ),
        (lambda: bs.GaussianLikelihood(torch.ones(6)), {}, ValueError, "given="),
        (lambda: bs.GaussianLikelihood(1.0), {"given": {"sd": torch.ones(5)}}, ValueError, "each of the 6"),
        (lambda: bs.GaussianLikelihood(1.0), {"given": {"sd": torch.zeros(6)}}, ValueError, "positive"),
        (lambda: bs.GaussianLikelihood(1.0), {"given": {"sigma": torch.ones(6)}}, TypeError, "sigma"),
        (lambda: bs.CategoricalLikelihood(dim=0), {}, ValueError, "after the rows"),
        (lambda: bs.CategoricalLikelihood(dim=2), {}, ValueError, "dim=2 is no dimension"),
        (lambda: bs.CategoricalLikelihood(weight=-torch.ones(3)), {}, ValueError, "at least 0"),
    ],
)
def test_misuse_gets_clear_errors(likelihood, keywords, error, message):
    with pytest.raises(error, match=message):
        network(likelihood()).potential(torch.randn(6, 3).double(), torch.full((6,), 0.5), **keywords)


@pytest.mark.parametrize(
    "family, exact",
    [
        (lambda out: D.Gumbel(10 + 0 * out, 1.0), stats.gumbel_r(10)),
        (lambda out: D.Weibull(1e-3 + 0 * out, 20.0), stats.weibull_min(20, scale=1e-3)),
        (lambda out: shifted(D.Exponential(1 + 0 * out), 5.0), stats.expon(5)),
        (lambda out: shifted(D.LogNormal(0 * out, 1.0), -5.0), stats.lognorm(1, -5)),
    ],
)
def test_a_transformed_distribution_predicts_its_exact_interval(family, exact):
    model = bs.ParticleModule(nn.Linear(2, 1), 3, likelihood=bs.DistributionLikelihood(family))
    prediction = model.predict(torch.randn(1, 2))
    assert [float(prediction.lower), float(prediction.upper)] == pytest.approx(exact.interval(0.9), rel=1e-3)


def shifted(distribution, by):
    return D.TransformedDistribution(distribution, D.AffineTransform(by, 1.0))


def test_a_shifted_support_holds_without_validation():
    D.Distribution.set_default_validate_args(False)
    likelihood = bs.DistributionLikelihood(
        lambda out, low: shifted(D.Exponential(out.exp()), low),
        learn={"low": shifted(D.Gamma(2.0, 1.0), 5.0)},
    )
    model = bs.ParticleModule(nn.Linear(2, 1), 3, likelihood=likelihood, num_data=4)
    model.likelihood.unconstrained["low"].data.fill_(-3)
    assert model.likelihood.learnt()["low"].min() > 5
    with pytest.raises(ValueError, match="outside the distribution's support"):
        model.potential(torch.randn(4, 2), torch.full([4], 4.0))

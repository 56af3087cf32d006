"""GPyTorch is the authority on its models: on their marginal likelihood, their priors and their bounds."""

import copy

import pytest
import torch
from torch.distributions import biject_to

import bayes_svgd as bs

g = pytest.importorskip("gpytorch")
K, P, C = g.kernels, g.priors, g.constraints

X = torch.linspace(0, 4, 14, dtype=torch.float64).view(2, 7).T
Y = X[:, 0].sin()


class Process(g.models.ExactGP):
    def __init__(self, kernel=lambda likelihood: K.RBFKernel(), **noise):
        super().__init__(X, Y, g.likelihoods.GaussianLikelihood(**noise))
        self.kernel = kernel(self.likelihood)

    def forward(self, x):
        return g.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))


def with_prior(prior, closure):
    process = Process(lambda _: K.RBFKernel(ard_num_dims=2))
    process.register_prior("prior", prior, closure)
    return process


def wrapped(process):
    return bs.ParticleModule(process.double(), 3, jitter=0.3)


def sparse():
    process = Process(lambda noise: K.InducingPointKernel(K.RBFKernel(), X[::3] + 0.1, noise)).double()
    g.mlls.ExactMarginalLogLikelihood(process.likelihood, process)(process(X), Y)  # as after training
    return process


@pytest.mark.filterwarnings("ignore:The prior 'prior' is not on one")
@pytest.mark.parametrize(
    "build",
    [
        sparse,
        lambda: with_prior(P.GammaPrior(2.0, 1.0), lambda gp: gp.kernel.lengthscale / gp.likelihood.noise),
        lambda: with_prior(P.GammaPrior(2.0, 1.0), lambda gp: gp.kernel.lengthscale[0, 1]),
        lambda: with_prior(
            P.NormalPrior(0.0, 1.0), lambda gp: gp.kernel.lengthscale.flip(1).cumsum(1).flip(1)
        ),
    ],
)
def test_the_potential_is_gpytorchs_objective_under_the_models_prior(build):
    model = copy.deepcopy(wrapped(build()))
    target = bs.from_model(model, X, Y)
    particles = {name: rows.requires_grad_() for name, rows in target.start(0).items()}
    target(particles).sum().backward()
    for i in range(3):
        gp = model.particle(i)
        objective = 7 * g.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)(gp(X), Y)
        (sum(raw.square().sum() / 2 for raw in gp.parameters()) - objective).backward()
        for name, raw in gp.named_parameters():
            torch.testing.assert_close(particles[f"module.{name}"].grad[i], raw.grad, atol=1e-5, rtol=1e-5)


def test_a_sparse_process_keeps_one_likelihood_runs_batched_and_predicts(monkeypatch):
    model = wrapped(sparse())
    assert model.module.kernel.likelihood is model.module.likelihood
    target, calls = bs.from_model(model, X, Y), []
    with monkeypatch.context() as patch:
        patch.setattr(Process, "forward", lambda *x, plain=Process.forward: calls.append(1) or plain(*x))
        assert target(target.start(0)).isfinite().all() and len(calls) == 1
    means = model.map(lambda gp: gp.eval()(X + 0.1).mean)
    torch.testing.assert_close(means[1], model.particle(1).eval()(X + 0.1).mean)


def twice():
    process = Process(noise_prior=P.UniformPrior(0.1, 0.5))
    process.register_prior("prior", P.UniformPrior(0.0, 0.3), lambda gp: gp.likelihood.noise)
    return process


def unenforced(kind, *bounds, **noise):
    return Process(noise_constraint=kind(*bounds, transform=None), **noise)


@pytest.mark.parametrize(
    "build, low, high",
    [
        (lambda: unenforced(C.Interval, 0.1, 0.3), 0.1, 0.3),
        (lambda: unenforced(C.GreaterThan, 0.1, noise_prior=P.UniformPrior(0.0, 0.3)), 0.1, 0.3),
        (lambda: Process(noise_prior=P.UniformPrior(-2.0, -1.0, transform=torch.log)), 0.1353, 0.3679),
        (lambda: with_prior(P.UniformPrior(2.0, 10.0), lambda gp: 1 / gp.likelihood.noise), 0.1, 0.5),
        (twice, 0.1, 0.3),
    ],
)
def test_the_noise_spans_what_every_bound_and_prior_allows(build, low, high):
    model, name = wrapped(build()), "module.likelihood.noise_covar.raw_noise"
    target = bs.from_model(model, X, Y)
    free = torch.tensor([[-12.0], [0], [12]]).double()
    particles = target.start(0) | {name: biject_to(target.constraints[name])(free)}
    noise = model.with_particles(particles).map(lambda gp: gp.likelihood.noise)
    assert noise[::2, 0].tolist() == pytest.approx([low, high], abs=1e-3)
    assert target(particles).isfinite().all() and target(target.start(0)).isfinite().all()


def test_a_bound_on_some_entries_alone():
    prior = P.UniformPrior(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 3.0]))
    target = bs.from_model(wrapped(with_prior(prior, lambda gp: gp.kernel.lengthscale)), X, Y)
    inside = target.constraints["module.kernel.raw_lengthscale"].check
    assert inside(torch.tensor([[-20.0, 0.5], [1.9, 0.6]])).tolist() == [[True, False], [False, True]]


def test_a_process_whose_objective_is_another_is_refused():
    class Shifted(Process):
        def __call__(self, x):
            return super().__call__(x) + 5.0

    with pytest.raises(ValueError, match="overridden __call__"):
        bs.from_model(wrapped(Shifted()), X, Y)

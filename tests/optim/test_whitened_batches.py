"""WhitenedSVGD with K gradients a step, and on minibatches of data."""

import io
import warnings
from pathlib import Path

import pytest
import torch

import bayes_svgd as bs
from bayes_svgd.optim.whitened import few_gradients
from bayes_svgd.optim.whitened.cloud import Cloud
from bayes_svgd.optim.whitened.surrogate import Surrogate

FIXTURE = Path(__file__).parents[1] / "fixtures" / "sampler_state_v3.pt"


def skewed(x):
    """Each exp(y) is Gamma(8, 1), for y far from the start, correlated and unevenly scaled."""
    y = (x - 5).cumsum(1) * torch.linspace(1, 3, x.shape[1])
    return (y.exp() - 8 * y).sum(1)


def step(opt, potential):
    (x,) = opt.param_groups[0]["params"]
    opt.zero_grad()
    potential(x[opt.batch]).sum().backward()
    opt.step()


def cost_to_converge(opt, potential, most=5000):
    spent = 0
    while spent < most and not (spent and opt.converged):
        spent += opt.num_sources
        step(opt, potential)
    return spent


def start(n, d, dtype=torch.float64, **options):
    x = torch.randn(n, d, dtype=dtype, requires_grad=True)
    return x, bs.WhitenedSVGD([x], **options)


def true_misfit(x, potential):
    (gradients,) = torch.autograd.grad(potential(x).sum(), x)
    return Cloud(x.detach().double(), gradients.double(), 0).misfit


@pytest.mark.parametrize(
    "n, size, dtype", [(100, 10, torch.float32), (41, 3, torch.float64), (300, 20, torch.float64)]
)
def test_few_gradients_reach_the_fixed_point_of_the_full_step_for_a_third(n, size, dtype):
    x, opt = start(n, 4, dtype, batch_size=size)
    y = x.detach().clone().requires_grad_()
    assert cost_to_converge(opt, skewed) < cost_to_converge(bs.WhitenedSVGD([y]), skewed, 10**5) / 3
    assert opt.converged
    assert true_misfit(x, skewed) < 0.03
    assert ((x.mean(0) - y.mean(0)) / y.std(0)).abs().max() < 0.05
    assert (x.std(0) / y.std(0) - 1).abs().max() < 0.05


def test_convergence_rests_on_every_gradient_at_the_present_positions_and_ends_with_a_change():
    x, opt = start(50, 3, batch_size=7)
    read_at = torch.full_like(x.detach(), torch.nan)
    for _ in range(200):
        read_at[opt.batch] = x.detach()[opt.batch]
        step(opt, skewed)
        if opt.converged:
            break
    assert opt.converged
    assert torch.equal(read_at, x)
    step(opt, skewed)
    assert opt.converged
    x.data[int(torch.isin(torch.arange(50), opt.batch).int().argmin())] += 0.01
    step(opt, skewed)
    assert not opt.converged

    cost_to_converge(opt, lambda x: ((x - 9) / 0.1).square().sum(1) / 2)
    assert opt.converged
    assert (x.mean(0) - 9).abs().max() < 0.01
    assert (x.std(0, correction=0) / 0.1 - 1).abs().max() < 0.02


@pytest.mark.parametrize("trouble", ["stalling", "flat scouts"])
def test_a_shortcut_that_fails_gives_way_to_the_full_step(trouble, monkeypatch):
    x, opt = start(30, 2, batch_size=10)
    if trouble == "stalling":
        monkeypatch.setattr(few_gradients, "PATIENCE", 0)
    else:
        x.data[opt.batch, 1] = 0.0
    cost_to_converge(opt, skewed)
    assert opt.state_dict()["sampler"]["shared"]["ledger"]["mode"] == "full"
    assert opt.converged
    assert true_misfit(x, skewed) < 0.03


@pytest.mark.parametrize("known", [60, 500])
def test_the_surrogate_predicts_a_smooth_gradient(known):
    def gradient(x):
        return x @ torch.tensor([[2.0, 1], [1, 3]]).double() + (0.3 * x).exp()

    points, others = torch.randn(known, 2).double(), torch.rand(50, 2).double() * 2 - 1
    surrogate = Surrogate(Cloud(points, gradient(points), 0), points, gradient(points))
    torch.testing.assert_close(surrogate(others), gradient(others), rtol=0, atol=2e-3)


def test_a_wrong_batch_size_is_refused_and_all_particles_are_the_full_step():
    for size, message in [(0, "batch_size"), (31, "It counts particles")]:
        with pytest.raises(ValueError, match=message):
            start(30, 2, batch_size=size)
    assert start(30, 2, batch_size=30)[1].batch == slice(None)
    with pytest.raises(ValueError, match="saved with batch_size = 10"):
        start(30, 2)[1].load_state_dict(start(30, 2, batch_size=10)[1].state_dict())


class Regression:
    """An exactly Gaussian posterior, with scales from 0.001 to 100."""

    def __init__(self, rows=40_000, d=6):
        inputs = torch.randn(rows, d).double() + 1
        targets = inputs @ torch.randn(d).double() + torch.randn(rows)
        inputs *= torch.logspace(-4, 1, d)
        self.data, covariance = (inputs, targets), (inputs.T @ inputs).inverse()
        self.mean, self.sd = covariance @ inputs.T @ targets, covariance.diag().sqrt()

    def __call__(self, w, inputs, targets):
        return (w @ inputs.T - targets).square().sum(1) / 2 * (len(self.data[1]) / len(targets))

    def errors(self, x):
        x = x.detach()
        return ((x.mean(0) - self.mean) / self.sd).abs().max(), (
            x.std(0, correction=0) / self.sd - 1
        ).abs().max()


@pytest.mark.parametrize("rows, size", [(100, None), (2000, None), (200, 5)])
def test_three_epochs_of_minibatches_settle_and_more_do_not_unsettle(rows, size):
    problem, (x, opt) = Regression(), start(30, 6, batch_size=size)
    for epochs in (3, 1.5):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            bs.train(problem, opt, problem.data, steps=int(epochs * 40_000 / rows), batch_size=rows)
        mean_error, sd_error = problem.errors(x)
        assert mean_error < 1
        assert sd_error < 0.05
        assert not opt.converged


def test_too_few_minibatches_warn_in_train_and_when_the_particles_are_taken():
    problem, (_, opt) = Regression(), start(30, 6)
    with pytest.warns(UserWarning, match="has not settled"):
        bs.train(problem, opt, problem.data, steps=80, batch_size=50)
    assert 2 < opt.residual < 6  # a tenth of the rows leave sqrt(10) sds
    with pytest.warns(UserWarning, match="has not settled"):
        opt.particles()


def test_the_average_follows_a_target_that_jumps():
    x, opt = start(20, 2)
    for centre in (0.0, 500.0):
        for _ in range(150):
            step(opt, lambda x: (x - centre - 3 * torch.randn(2)).square().sum(1) / 2)  # noqa: B023
        assert (x.mean(0) - centre).abs().max() < 1.2


def wobbling(opt):
    """Noise that depends on the step alone."""
    noise = 100 * torch.arange(1, 4).mul(float(opt._steps_taken) ** 2).sin()
    return lambda x: (x - noise).square().sum(1)


@pytest.mark.parametrize("size, noisy", [(6, False), (6, True), (None, True)])
def test_every_phase_resumes_bit_for_bit(size, noisy):
    x, opt = start(24, 3, batch_size=size)
    for _ in range(50):
        file = io.BytesIO()
        torch.save(opt.state_dict(), file)
        y = x.detach().clone().requires_grad_()
        resumed = bs.WhitenedSVGD([y], batch_size=size)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        for each in (opt, resumed):
            step(each, wobbling(each) if noisy else skewed)
        assert torch.equal(x, y)
        assert torch.equal(x[opt.batch], y[resumed.batch])
    assert ("average" if noisy else "shape") in opt.state_dict()["sampler"]["shared"]


def test_states_of_version_3_go_on():
    for saved in torch.load(FIXTURE, weights_only=True):  # on the surrogate, and on minibatches
        x = saved["x"].requires_grad_()
        opt = bs.WhitenedSVGD([x], batch_size=6)
        opt.load_state_dict(saved["state"])
        assert opt.residual == saved["state"]["sampler"]["shared"]["residual"]
        cost_to_converge(opt, skewed)
        assert opt.converged
        assert true_misfit(x, skewed) < 0.03

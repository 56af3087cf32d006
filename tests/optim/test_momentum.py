"""NoisySVGD with momentum."""

import copy
import math

import pytest
import torch
from torch import nn

import bayes_svgd as bs
from bayes_svgd.optim.noisy.fused_momentum import FusedStep


def draws(gradient, start, steps, **options):
    """`[steps after the warm-up, n, d]`, and the sampler."""
    x = start.clone().requires_grad_()
    sampler, kept = bs.NoisySVGD([x], **{"momentum": 0.9, "noise": math.inf, "warm_up": 400, **options}), []
    for _ in range(steps):
        x.grad = gradient(x.detach())
        sampler.step()
        if sampler.warmed_up:
            kept.append(x.detach().clone())
    return torch.stack(kept), sampler


@pytest.mark.parametrize("noise", [2.0, math.inf])
def test_steps_follow_a_literal_loop_over_the_equations(noise, monkeypatch):
    start, xis, lr, keep = torch.randn(4, 3).double(), torch.randn(6, 4, 3).double(), 0.04, 0.8
    monkeypatch.setattr(bs.NoisySVGD, "_draw_noise", lambda self, *_: xis[self._steps_taken].clone())
    options = {"lr": lr, "noise": noise, "momentum": keep, "kernel": bs.RBF(2.0), "precondition": False}
    found, _ = draws(torch.sinh, start, 6, warm_up=1, **options)
    x, v = start.clone(), xis[0].clone()
    for xi, reached in zip(xis, found, strict=True):
        phi = torch.zeros_like(x)
        for i in range(4):
            for j in range(4):
                phi[i] += math.exp(-(x[i] - x[j]).square().sum() / 2) * (x[j].sinh() - (x[i] - x[j])) / 4
        v = v - lr**0.5 * (x.sinh() + phi / noise)
        x = x + lr**0.5 / 2 * v
        v = keep * v + (1 - keep**2) ** 0.5 * xi
        x = x + lr**0.5 / 2 * v
        torch.testing.assert_close(reached, x)


@pytest.mark.parametrize("noise, momentum", [(math.inf, 0.98), (1.0, 0.9)])
def test_a_gaussians_variance_is_right_at_any_scale_and_from_far_away(noise, momentum):
    sds = torch.logspace(-3, 3, 30).double()
    start = torch.randn(60, 30).double()
    kept, _ = draws(lambda x: (x - 5) / sds**2, start, 1000, noise=noise, momentum=momentum, warm_up=500)
    standard = (kept - 5) / sds
    # 60 chains of 500 steps forget their energy every 1 / (1 - momentum) steps: an error of 4% at 0.98.
    assert (standard.square().mean((0, 1)) - 1).abs().max() < 0.2
    assert standard.square().mean().item() == pytest.approx(1, abs=0.04)
    assert standard.mean((0, 1)).abs().max() < 0.05


def test_a_skewed_target_has_its_mean_and_variance():
    kept, _ = draws(lambda x: x.exp() - 2, torch.randn(200, 4), 900)  # the log of a Gamma(2)
    two = torch.tensor(2.0)
    assert kept.mean().item() == pytest.approx(two.digamma().item(), abs=0.02)
    assert kept.var().item() == pytest.approx(two.polygamma(1).item(), rel=0.05)


def test_minibatch_noise_does_not_widen_the_posterior():
    """Left alone, noise of this size would more than double the variance."""
    kept, _ = draws(
        lambda x: x + 3 * torch.randn_like(x), torch.randn(40, 20), 1900, momentum=0.98, warm_up=1400
    )
    assert kept.square().mean().item() == pytest.approx(1, abs=0.12)


def test_an_unstable_particle_alone_has_its_step_cut():
    stiffness = torch.ones(10, 1)
    stiffness[0] = 100  # five times the step that would be stable
    kept, sampler = draws(
        lambda x: stiffness * x, torch.zeros(10, 300), 400, lr=1.0, precondition=False, warm_up=1
    )
    pace = sampler.state_dict()["sampler"]["shared"]["motion"]["pace"].flatten()
    assert pace[0] < 0.2 and pace[1:].min() > 0.5
    assert (stiffness * kept[200:].square()).mean((0, 2)).tolist() == pytest.approx([1] * 10, abs=0.1)


def test_a_particle_that_hardly_moves_is_reported():
    with pytest.warns(UserWarning, match="raise warm_up"):
        draws(lambda x: x - 1e4, torch.zeros(2, 50), 200, precondition=False, warm_up=2, lr=1e-2)


def test_a_particle_that_is_thrown_uphill_comes_back():
    x = torch.randn(4, 300, requires_grad=True)
    sampler = bs.NoisySVGD([x], momentum=0.9, noise=math.inf, precondition=False, warm_up=2)
    for step in range(200):
        x.data[0] += 10 * (step == 20)
        x.grad = x.detach().clone()
        sampler.step()
    assert x.detach().square().mean(1).tolist() == pytest.approx([1] * 4, abs=0.35)


def test_a_group_that_rests_at_first_and_a_coordinate_without_gradient_stay_finite():
    x, y = (torch.randn(100, 2, requires_grad=True) for _ in range(2))
    sampler = bs.NoisySVGD([{"params": [x]}, {"params": [y], "lr": 0.0}], momentum=0.9, noise=math.inf)
    start = y.detach().clone()
    for step in range(1000):
        if step == 700:
            assert torch.equal(y, start)
            sampler.param_groups[1]["lr"] = 0.25
        x.grad, y.grad = x.detach() * torch.tensor([1, 0]), 4 * y.detach()
        sampler.step()
    assert x.isfinite().all() and y.std().item() == pytest.approx(0.5, rel=0.2)


def test_a_network_on_minibatches_resumes_bit_for_bit_with_its_snapshots():
    data = torch.randn(30, 2), torch.randn(30)

    def build():
        layers = nn.Sequential(nn.Linear(2, 5), nn.ReLU(), nn.Linear(5, 1))
        model = bs.ParticleModule(layers, 3, likelihood=bs.GaussianLikelihood(), num_data=30)
        return model, bs.NoisySVGD(model.parameters(), momentum=0.9, warm_up=8)

    def run(model, sampler, steps):
        bs.train(model, sampler, data, steps=steps, batch_size=10, callback=lambda _: model.collect())

    first, second = build(), build()
    run(*first, 5)
    saved = [part.state_dict() for part in first]
    saved[0] = copy.deepcopy(saved[0])
    run(*first, 110)
    for part, state in zip(second, saved, strict=True):
        part.load_state_dict(state)
    run(*second, 110)
    assert torch.equal(first[0].predict(data[0]).upper, second[0].predict(data[0]).upper)
    with pytest.raises(ValueError, match="momentum"):
        bs.NoisySVGD(second[0].parameters(), average_noise=False).load_state_dict(saved[1])


@pytest.mark.parametrize(
    "options",
    [{"momentum": 1}, {"momentum": True}, {"noise": math.inf}, {"noise": 0, "momentum": 0.9}, {"warm_up": 0}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bs.NoisySVGD([torch.randn(3, 2, requires_grad=True)], **options)


def test_a_lone_particle_needs_phi_left_out():
    with pytest.raises(ValueError, match="lone particle"):
        bs.NoisySVGD([torch.randn(1, 2, requires_grad=True)], momentum=0.9)


def test_a_warm_up_that_starts_again_is_reported():
    x, y = (torch.randn(3, 2, requires_grad=True) for _ in range(2))
    sampler = bs.NoisySVGD([x, y], momentum=0.9, noise=math.inf)
    x.grad = x.detach().clone()
    sampler.step()
    y.grad = y.detach().clone()
    with pytest.warns(UserWarning, match="warm-up again"):
        sampler.step()


@pytest.fixture
def fused_steps(monkeypatch):
    """Whether each step that was offered to the compiled kernel was taken."""
    seen, take = [], FusedStep.take

    def noted(*arguments):
        seen.append((motion := take(*arguments)) is not None)
        return motion

    monkeypatch.setattr(FusedStep, "take", noted)
    return seen


def pair_of_samplers(tensors, **options):
    for backend in ("auto", "torch"):
        own = [tensor.clone().requires_grad_() for tensor in tensors]
        groups = [{"params": own[:1], "lr": 0.09}, {"params": own[1:]}]
        yield own, bs.NoisySVGD(groups, momentum=0.9, noise=math.inf, seed=1, backend=backend, **options)


def motion_of(sampler):
    return sampler.state_dict()["sampler"]["shared"]["motion"]


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_the_compiled_step_is_torchs_in_every_phase_and_with_hot_particles(fused_steps, dtype, tolerance):
    tensors = [torch.randn(5, *shape, dtype=dtype) for shape in ((3, 7), (), (0,), (290,))]
    (own, sampler), (other, twin) = pair_of_samplers(tensors, warm_up=40)
    for step in range(110):
        for x, y, before in zip(own, other, tensors, strict=True):
            move = x.detach() - before
            y.data.copy_(before.copy_(x.detach()))
            x.grad = x.detach() * 4 + 3 * torch.randn_like(x)
            x.grad[step % 5] *= 30 if step in (10, 30, 60) else 1
            if step == 70:  # one runs into a wall, and another off a cliff
                x.grad[0], x.grad[1] = 1e4 * move[0], -1e4 * move[1]
            x.grad[4] *= x.dim() > 1  # a coordinate that never has a gradient
            y.grad = x.grad.clone()
        twin.load_state_dict(sampler.state_dict())
        sampler.step(), twin.step()
        found, expected = (own, motion_of(sampler)), (other, motion_of(twin))
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    assert fused_steps == [True] * 109
    assert motion_of(sampler)["pace"].min() < 0.7


@pytest.mark.parametrize("fault", [math.nan, -math.inf, 1e30])
def test_a_compiled_step_with_an_unusable_gradient_changes_nothing(fused_steps, fault):
    own, sampler = next(pair_of_samplers([torch.randn(3, 2), torch.randn(3, 11)]))
    for x in own:
        x.grad = torch.randn_like(x)
    sampler.step()
    before = copy.deepcopy((own, motion_of(sampler)))
    own[1].grad[2, 10] = fault
    with pytest.raises(bs.NonFiniteError, match=r"particles \[2\]"):
        sampler.step()
    torch.testing.assert_close((own, motion_of(sampler)), before, rtol=0, atol=0)
    assert fused_steps == [False]


def test_strided_particles_are_left_to_torch(fused_steps):
    runs = list(pair_of_samplers([torch.randn(4, 3).T, torch.randn(3, 2)]))
    for own, sampler in runs * 3:
        for x in own:
            x.grad = x.detach().sin()
        sampler.step()
    torch.testing.assert_close(runs[0][0], runs[1][0], rtol=0, atol=0)
    assert not fused_steps

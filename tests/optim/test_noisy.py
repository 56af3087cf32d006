"""NoisySVGD against its equation and closed forms. See also test_optimizer_contract.py."""

from pathlib import Path

import pytest
import torch

import bayes_svgd as bs

LITERAL = {"precondition": False, "average_noise": False}


def diffuse(opt, gradient, steps):
    """Step with a closed-form gradient, and return all tensors side by side."""
    tensors = [tensor for group in opt.param_groups for tensor in group["params"]]
    for _ in range(steps):
        for tensor in tensors:
            tensor.grad = gradient(tensor)
        opt.step()
    return torch.cat(opt.particles(), 1)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("batch_size", [None, 7])
def test_without_noise_it_is_svgd_or_gb_svgd(batch_size, backend):
    x = torch.randn(30, 4, dtype=torch.float64)
    options = {"lr": 0.1, "seed": 3, "kernel": bs.IMQ(), "backend": backend}
    noisy = bs.NoisySVGD([x.clone()], noise=0, batch_size=batch_size, **options, **LITERAL)
    paper = bs.GBSVGD([x.clone()], batch_size=batch_size or 30, step_rule="sgd", **options)
    assert (noisy.batch, noisy.num_sources) == (slice(None), 30)
    torch.testing.assert_close(
        diffuse(noisy, torch.sinh, 9), diffuse(paper, torch.sinh, 9), rtol=0, atol=1e-10
    )


def test_one_step_is_the_equation():
    lr, noise, h = 0.1, 0.3, 400.0
    x = 5 * torch.randn(20, 500, dtype=torch.float64)
    phi = torch.zeros_like(x)
    for i in range(20):
        for y in x:
            k = torch.exp(-(x[i] - y).square().sum() / h)
            phi[i] += (k * y - 2 / h * k * (x[i] - y)) / 20
    moved = diffuse(bs.NoisySVGD([x.clone()], lr, noise, kernel=bs.RBF(h), **LITERAL), torch.clone, 1)
    xi = (moved - x + lr * (phi + noise * x)) / (2 * lr * noise) ** 0.5
    assert xi.mean().abs() < 0.03
    assert (xi.var() - 1).abs() < 0.04
    assert (xi * x).mean().abs() < 0.15  # leaving phi out would give 0.5


@pytest.mark.parametrize("average_noise, variance", [(False, 1 / (1 - 0.5 / 2)), (True, 1.0)])
def test_averaging_the_noise_removes_the_step_size_bias(average_noise, variance):
    opt = bs.NoisySVGD([torch.randn(50, 400)], 0.05, 10.0, precondition=False, average_noise=average_noise)
    assert diffuse(opt, torch.clone, 40).var().item() == pytest.approx(variance, rel=0.03)


@pytest.mark.parametrize("batch_size", [None, 10])
@pytest.mark.parametrize("lr", [0.25, 100.0])
def test_the_preconditioner_changes_the_speed_and_not_the_target(lr, batch_size):
    scales = torch.logspace(-3, 3, 400)
    opt = bs.NoisySVGD([torch.randn(50, 400)], lr, batch_size=batch_size)
    ratios = diffuse(opt, lambda x: x / scales**2, 400).var(0) / scales**2
    assert (ratios.view(4, 100).mean(1) - 1).abs().max() < 0.08


def test_groups_with_different_lr_share_one_target():
    groups = [{"params": [torch.randn(50, 200)], "lr": lr} for lr in (0.03, 0.4)]
    ratios = diffuse(bs.NoisySVGD(groups), lambda x: x / 9, 300).var(0) / 9
    assert (ratios.view(2, 200).mean(1) - 1).abs().max() < 0.06


def test_a_stiff_oblique_direction_stays_stable():
    # The precision is I + 1 1^T, so the sum of the coordinates is 300 times stiffer than the rest.
    x = diffuse(bs.NoisySVGD([torch.randn(60, 300)]), lambda x: x + x.sum(1, keepdim=True), 300)
    assert 0.6 < x.sum(1).var() < 1.6


def test_particles_come_down_from_an_exponential_wall():
    x = diffuse(bs.NoisySVGD([4 * torch.randn(50, 100)]), lambda x: x.exp() - 3, 700).exp()
    assert x.mean().item() == pytest.approx(3, rel=0.04)
    assert x.var().item() == pytest.approx(3, rel=0.12)


def test_the_warm_up_ends_and_takes_its_bias_with_it():
    # On log Gamma(1) the curvature varies greatly, so that steps of their own would skew the particles.
    opt = bs.NoisySVGD([3 * torch.randn(100, 1)])
    diffuse(opt, torch.expm1, 10)
    assert not opt.warmed_up
    diffuse(opt, torch.expm1, 200)
    assert opt.warmed_up
    draws = torch.cat([diffuse(opt, torch.expm1, 10) for _ in range(30)])
    assert draws.exp().mean().item() == pytest.approx(1, abs=0.08)


@pytest.mark.filterwarnings("error")
def test_identical_particles_separate():
    assert diffuse(bs.NoisySVGD([torch.zeros(40, 100)]), torch.clone, 150).var().item() == pytest.approx(
        1, rel=0.1
    )


def test_the_seed_alone_sets_the_noise():
    x = torch.randn(10, 3)
    state = torch.get_rng_state()
    first, again, other = (
        diffuse(bs.NoisySVGD([x.clone()], seed=seed), torch.clone, 3) for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "n, options, message",
    [
        (10, {"noise": -1}, "noise must be .* got -1"),
        (10, {"noise": float("nan")}, "got nan"),
        (10, {"batch_size": 11}, "only 10 particles"),
        (10, {"step_rule": "adam"}, "'adam' would scale the drift and not the noise"),
        (1, {}, "precondition=False"),
    ],
)
def test_bad_arguments(n, options, message):
    with pytest.raises(ValueError, match=message):
        bs.NoisySVGD([torch.randn(n, 2)], **options)


def test_a_state_with_other_noise_is_refused():
    x = torch.randn(10, 2)
    with pytest.raises(ValueError, match=r"noise = 0\.5"):
        bs.NoisySVGD([x]).load_state_dict(bs.NoisySVGD([x], noise=0.5).state_dict())


@pytest.mark.parametrize("name", ["noisy", "whitened_affine", "whitened_shape"])
def test_a_version_1_state_still_resumes(name):
    fixtures = Path(__file__).parents[1] / "fixtures"
    saved = torch.load(fixtures / "calibrated_states_v1.pt", weights_only=True)[name]
    x = saved["particles"]
    opt = bs.NoisySVGD([x], batch_size=3) if name == "noisy" else bs.WhitenedSVGD([x])
    opt.load_state_dict(saved["state"])
    torch.testing.assert_close(diffuse(opt, torch.expm1, 3), saved["three_steps_later"], rtol=0, atol=1e-9)

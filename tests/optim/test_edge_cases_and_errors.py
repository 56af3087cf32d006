import math
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import bayes_svgd as bs

both_paths = pytest.mark.parametrize("backend", ["torch", "fused"])


def steps(opt, x, count):
    for _ in range(count):
        opt.zero_grad()
        (x[opt.batch] ** 4).sum().backward()
        opt.step()


@both_paths
@pytest.mark.parametrize("kernel", [bs.RBF(), bs.IMQ(), bs.Laplace(), bs.Matern32(), bs.Matern52(1e-3)])
@pytest.mark.parametrize(("step_rule", "twin"), [("sgd", torch.optim.SGD), ("adam", torch.optim.Adam)])
def test_one_particle_is_gradient_descent(backend, kernel, step_rule, twin):
    x = torch.randn(1, 4, dtype=torch.float64, requires_grad=True)
    y = x.detach().clone().requires_grad_()
    steps(bs.SVGD([x], lr=0.01, kernel=kernel, step_rule=step_rule, backend=backend), x, 10)
    descent = twin([y], lr=0.01)
    descent.batch = slice(None)
    steps(descent, y, 10)
    torch.testing.assert_close(x, y, rtol=0, atol=1e-12)


@both_paths
@pytest.mark.parametrize(("cls", "options"), [(bs.GBSVGD, {}), (bs.VPSVGD, {"num_steps": 2})])
def test_a_single_source_uses_bandwidth_one(backend, cls, options):
    x = torch.randn(6, 2, dtype=torch.float64, requires_grad=True)
    x0 = x.detach().numpy().copy()
    with pytest.warns(UserWarning, match="bandwidth is 1"):
        opt = cls([x], lr=0.1, batch_size=1, step_rule="sgd", backend=backend, **options)
    draws = torch.arange(6)[opt.batch].tolist()
    steps(opt, x, 1)
    expected = x0 - 0.1 * reference.direction(x0, 4 * x0**3, draws, "RBF", 1.0)
    np.testing.assert_allclose(opt.particles()[0][-4:], expected[-4:], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: bs.SVGD([x, torch.randn(9, 2)]), r"leading dimension.*\[10, 2\], \[9, 2\]"),
        (lambda x: bs.SVGD([torch.tensor(1.0)]), "leading dimension"),
        (lambda x: bs.SVGD([x[:0]]), "no particles"),
        (lambda x: bs.SVGD([{"params": []}]), "no tensor"),
        (lambda x: bs.SVGD([x.long()]), "floating point"),
        (lambda x: bs.SVGD([x, x.to("meta")]), "one device"),
        (lambda x: bs.SVGD([x], lr=-0.1), r"lr must.*-0\.1"),
        (lambda x: bs.SVGD([x], lr=math.nan), "lr must"),
        (lambda x: bs.SVGD([{"params": [x], "lr": "0.1"}]), "lr must"),
        (lambda x: bs.SVGD([{"params": [x], "weight_decay": 0.1}]), "weight_decay, but only lr"),
        (lambda x: bs.SVGD([x], kernel=bs.Matern32(1e-20)), "too small for torch.float32"),
        (lambda x: bs.SVGD([x], kernel=bs.RBF), "Kernel instance"),
        (lambda x: bs.SVGD([x], step_rule="adagrad"), "'adagrad_momentum'.*got 'adagrad'"),
        (lambda x: bs.SVGD([x], backend="numba"), "backend must"),
        (lambda x: bs.SVGD([x.half()], backend="fused"), "float16"),
        (lambda x: bs.SVGD([x], output="random"), "num_steps"),
        (lambda x: bs.SVGD([x], seed=0.5), "seed must"),
        (lambda x: bs.SVGD([x], process_group="world"), "process_group must"),
        (lambda x: bs.SVGD([x], kernal=bs.RBF()), "kernal"),
        (lambda x: bs.GBSVGD([x], batch_size=0), "batch_size must.*got 0"),
        (lambda x: bs.GBSVGD([x], batch_size=2.5), "batch_size must"),
        (lambda x: bs.GBSVGD([x], batch_size=11), "only 10 particles"),
        (lambda x: bs.VPSVGD([x], batch_size=2, num_steps=5), r"pass 10 \+ n rows"),
        (lambda x: bs.VPSVGD([x], batch_size=2, num_steps=None), "num_steps must"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(torch.randn(10, 2))


def test_an_ordinary_module_is_pointed_to_particle_module():
    module = nn.Sequential(nn.Linear(3, 8), nn.Linear(8, 1))
    for params in (module, module.parameters(), [{"params": list(module.parameters())}]):
        with pytest.raises((ValueError, TypeError), match="ParticleModule"):
            bs.SVGD(params)


def test_a_hand_written_particle_module_is_accepted():
    model = nn.ParameterDict({"weight": torch.randn(8, 3), "bias": torch.randn(8)})
    assert bs.SVGD(model.parameters()).num_sources == 8


def test_vp_past_its_steps_raises_and_keeps_its_output():
    x = torch.randn(16, 2, requires_grad=True)
    opt = bs.VPSVGD([x], batch_size=2, num_steps=6)
    steps(opt, x, 6)
    (output,) = opt.particles()
    with pytest.raises(RuntimeError, match="num_steps = 6"):
        steps(opt, x, 1)
    assert torch.equal(opt.particles()[0], output)


@both_paths
@pytest.mark.parametrize("d", [2, 2100])
@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ("grad", 1e25, "too large to square"),
        ("grad", math.nan, "Non-finite gradient"),
        ("data", math.inf, "position"),
    ],
)
def test_values_that_would_freeze_or_poison_the_cloud_are_refused(backend, d, where, value, message):
    x = torch.randn(10, d)
    x.grad = torch.randn(10, d)
    opt = bs.SVGD([x], backend=backend)
    getattr(x, where)[4, -1] = value
    before = x.clone()
    with pytest.raises(bs.NonFiniteError, match=rf"{message}.*\[4\]"):
        opt.step()
    assert torch.equal(x, before)


@both_paths
def test_check_finite_can_be_turned_off(backend):
    x = torch.randn(10, 2)
    x.grad = torch.full((10, 2), math.nan)
    opt = bs.SVGD([x], check_finite=False, backend=backend)
    opt.step()
    opt.step()
    assert x.isnan().all()


@both_paths
def test_gradients_outside_the_batch_are_never_read(backend):
    x = torch.randn(10, 2)
    opt = bs.GBSVGD([x], batch_size=3, backend=backend)
    x.grad = torch.full((10, 2), math.nan)
    x.grad[opt.batch] = 1.0
    opt.step()
    assert x.isfinite().all()


def test_a_non_finite_output_warns():
    x = torch.randn(10, 2)
    x[-1] = math.nan
    with pytest.warns(UserWarning, match="not finite"):
        bs.VPSVGD([x], batch_size=2, num_steps=2).particles()


@pytest.mark.parametrize("shape", [(5, 2), (10, 7), (10, 1)])
def test_a_resized_parameter_is_refused(shape):
    x = torch.randn(10, 2, requires_grad=True)
    opt = bs.SVGD([x])
    steps(opt, x, 6)
    x.data = torch.randn(shape)
    x.grad = torch.randn(shape)
    with pytest.raises(ValueError, match="shape"):
        opt.step()


def test_the_seed_comes_from_torch_unless_given():
    def first_batch(global_seed, seed):
        x = torch.randn(100, 2)
        torch.manual_seed(global_seed)
        return bs.GBSVGD([x], batch_size=10, seed=seed).batch.tolist()

    assert first_batch(1, None) == first_batch(1, None) != first_batch(2, None)
    assert first_batch(1, 5) == first_batch(2, 5) != first_batch(1, 6)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda x: bs.SVGD([x]), "sampler = 'SVGD'"),
        (lambda x: bs.GBSVGD([x], batch_size=4), "batch_size = 4"),
        (lambda x: bs.GBSVGD([x], batch_size=3, step_rule="adam"), "step_rule = 'adam'"),
        (lambda x: bs.GBSVGD([x], batch_size=3, kernel=bs.IMQ()), "IMQ"),
        (lambda x: bs.GBSVGD([x[:5]], batch_size=3), "parameter shapes"),
        (lambda x: torch.optim.SGD([x]), "no 'sampler' entry"),
    ],
)
def test_the_state_of_another_sampler_is_refused(other, message):
    x = torch.randn(10, 2)
    with pytest.raises(ValueError, match=message):
        bs.GBSVGD([x], batch_size=3).load_state_dict(other(x).state_dict())


def test_a_newer_state_is_refused():
    opt = bs.SVGD([torch.randn(10, 2)])
    state = opt.state_dict()
    state["sampler"]["version"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        opt.load_state_dict(state)


def test_a_version_1_state_still_resumes():
    saved = torch.load(Path(__file__).parents[1] / "fixtures" / "sampler_state_v1.pt", weights_only=True)
    x = saved["particles"].requires_grad_()
    opt = bs.GBSVGD([x], batch_size=3)
    opt.load_state_dict(saved["state"])
    steps(opt, x, 6)
    torch.testing.assert_close(x.detach(), saved["six_steps_later"], rtol=0, atol=1e-12)


def test_a_compiled_step_matches_the_eager_one():
    x = torch.randn(10, 2, requires_grad=True)
    y = x.detach().clone().requires_grad_()
    compiled = bs.GBSVGD([x], batch_size=3, seed=0)
    compiled.step = torch.compile(compiled.step, backend="eager")
    steps(compiled, x, 3)
    steps(bs.GBSVGD([y], batch_size=3, seed=0), y, 3)
    assert torch.equal(x, y)


def test_uniform_ball_is_uniform():
    points = bs.uniform_ball(20_000, 3, smoothness=0.75)
    volume_within = (points.norm(dim=1) / 2) ** 3
    assert volume_within.max() <= 1
    torch.testing.assert_close(volume_within.sort().values, torch.linspace(0, 1, 20_000), rtol=0, atol=0.015)
    torch.testing.assert_close(points.T.cov(), torch.eye(3) * 2**2 / 5, rtol=0, atol=0.03)


def test_the_schedules_of_the_corollaries():
    assert bs.paper_step_size(2, 4, 27) == pytest.approx(2 / 9)
    assert bs.paper_step_size(4, 4, 16, alpha=1) == pytest.approx(2 / 8)
    assert bs.vp_budget(100, 4) == 2 * 1000
    assert bs.vp_budget(27, 8, alpha=1) == 2 * 81
    assert [bs.gb_budget(n) for n in (1, 100, 101)] == [1, 10, 11]
    with pytest.raises(ValueError, match="alpha must"):
        bs.vp_budget(10, 2, alpha=3)


def test_the_profiler_and_global_hooks_see_steps():
    x, calls = torch.randn(10, 2, requires_grad=True), []
    opt = bs.SVGD([x])
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        steps(opt, x, 1)
    assert "Optimizer.step#SVGD.step" in [event.name for event in profile.events()]
    with register_optimizer_step_post_hook(lambda optimizer, *_: calls.append(optimizer)):
        steps(opt, x, 2)
    assert calls == [opt, opt]


def test_bfloat16_particles_follow_moves_smaller_than_their_rounding():
    x = (23 + 0.3 * torch.randn(30, 3)).bfloat16()
    opt = bs.SVGD([x])
    for _ in range(400):
        x.grad = x - 20
        opt.step()
    assert x.float().mean().item() == pytest.approx(20, abs=0.1)
    assert x.float().std().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("cls", "options"), [(bs.GBSVGD, {}), (bs.VPSVGD, {"num_steps": 4})])
def test_a_batch_read_once_and_reused_warns(cls, options, recwarn):
    x = torch.randn(30, 2, requires_grad=True)
    steps(cls([x], batch_size=5, **options), x, 4)
    assert not recwarn
    opt = cls([x], batch_size=5, **options)
    stale = opt.batch
    steps(opt, x, 1)
    opt.zero_grad()
    x[stale].square().sum().backward()
    with pytest.warns(UserWarning, match="Read opt.batch anew"):
        opt.step()


def test_a_damaged_batch_order_is_refused():
    x = torch.randn(10, 2)
    for opt, damage in (
        (bs.VPSVGD([x], batch_size=2, num_steps=3), {"start": -2}),
        (bs.GBSVGD([x], batch_size=2), {"queue": torch.tensor([0, 10])}),
    ):
        state = opt.state_dict()
        state["sampler"]["schedule"].update(damage)
        with pytest.raises(ValueError, match="damaged"):
            opt.load_state_dict(state)

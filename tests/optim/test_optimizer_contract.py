"""Every sampler, on every path, behaves as a torch optimizer should."""

import copy
import io
import pickle
import warnings

import pytest
import torch

import bayes_svgd as bs

N = 40
PAPER = {
    "svgd": ("SVGD", {}),
    "gb": ("GBSVGD", {"batch_size": 7}),
    "gb_replacement": ("GBSVGD", {"batch_size": 7, "replacement": True, "step_rule": "adam"}),
    "gb_random_output": ("GBSVGD", {"batch_size": 7, "output": "random", "num_steps": 12}),
    "vp": ("VPSVGD", {"batch_size": 2, "num_steps": 14}),
}
CASES = {
    f"{name}-{backend}": (cls, {"lr": 0.05, "backend": backend, **options})
    for name, (cls, options) in PAPER.items()
    for backend in ("torch", "fused")
}
PAPER_CASES = list(CASES)
CASES["whitened"] = ("WhitenedSVGD", {"lr": 0.5})
CASES["whitened_batch"] = ("WhitenedSVGD", {"lr": 0.5, "batch_size": 7})
CASES["noisy"] = ("NoisySVGD", {"lr": 0.05})
CASES["noisy_gb"] = ("NoisySVGD", {"lr": 0.05, "batch_size": 7})


def builder(case):
    cls, defaults = CASES[case]
    return lambda params, **options: getattr(bs, cls)(params, **{**defaults, "seed": 1, **options})


@pytest.fixture(params=CASES)
def make(request):
    return builder(request.param)


@pytest.fixture(params=PAPER_CASES)
def make_paper(request):
    return builder(request.param)


def cloud(*shape, dtype=torch.float64, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*(shape or (N, 3)), generator=generator).to(dtype).requires_grad_()


def tensors_of(opt):
    return [tensor for group in opt.param_groups for tensor in group["params"]]


def loss_of(opt, tensors=None):
    chosen = [tensor[opt.batch] for tensor in tensors or tensors_of(opt)]
    return sum(((x - 1) ** 2 + 0.1 * x**4).sum() for x in chosen)


def run(opt, steps, tensors=None):
    for _ in range(steps):
        opt.zero_grad()
        loss_of(opt, tensors).backward()
        opt.step()
    return torch.cat([x.reshape(len(x), -1) for x in opt.particles()], 1)


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def assert_same(left, right):
    if isinstance(left, dict):
        assert left.keys() == right.keys()
        for key in left:
            assert_same(left[key], right[key])
    elif isinstance(left, list | tuple):
        for a, b in zip(left, right, strict=True):
            assert_same(a, b)
    elif isinstance(left, torch.Tensor):
        torch.testing.assert_close(left, right, rtol=0, atol=0, equal_nan=True)
    else:
        assert left == right


def test_the_plain_loop_gives_the_same_result_as_the_batched_one(make):
    x = cloud()
    opt = make([x])
    assert isinstance(opt, torch.optim.Optimizer)
    for _ in range(5):
        opt.zero_grad()
        ((x - 1) ** 2 + 0.1 * x**4).sum().backward()
        opt.step()
    torch.testing.assert_close(opt.particles()[0], run(make([cloud()]), 5), rtol=0, atol=1e-12)


def test_reading_the_batch_changes_nothing(make):
    opt = make([cloud()])
    for _ in range(3):
        assert len(torch.arange(N)[opt.batch]) == opt.num_sources
        if isinstance(opt.batch, torch.Tensor):
            opt.batch.fill_(10**9)
    assert torch.equal(run(opt, 3), run(make([cloud()]), 3))


def test_particles_are_detached_copies(make):
    opt = make([cloud()])
    before = run(opt, 2)
    (output,) = opt.particles()
    assert not output.requires_grad
    output.zero_()
    assert torch.equal(opt.particles()[0], before)


def test_closure_runs_with_gradients_enabled_and_its_loss_is_returned(make):
    opt, losses = make([cloud()]), []

    def closure():
        opt.zero_grad()
        losses.append(loss_of(opt))
        losses[-1].backward()
        return losses[-1]

    for _ in range(3):
        with torch.no_grad():
            assert opt.step(closure) is losses[-1]
    assert torch.equal(opt.particles()[0], run(make([cloud()]), 3))


def test_a_scheduler_sets_the_step_size(make):
    x, y = cloud(), cloud()
    scheduled, by_hand = make([x]), make([y])
    scheduler = torch.optim.lr_scheduler.ExponentialLR(scheduled, 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "WhitenedSVGD has not settled")  # true after so few steps
        for _ in range(4):
            run(scheduled, 1)
            scheduler.step()
            run(by_hand, 1)
            by_hand.param_groups[0]["lr"] *= 0.5
    assert torch.equal(x, y)
    constant = cloud()
    run(make([constant]), 4)
    assert not torch.allclose(x, constant)


def test_several_tensors_form_one_particle(make_paper):
    whole = cloud(N, 7)
    a, b, c = (
        part.detach().clone().requires_grad_()
        for part in (whole[:, :4].reshape(N, 2, 2), whole[:, 4], whole[:, 5:])
    )
    split = make_paper([{"params": [a, b]}, {"params": [c]}])
    torch.testing.assert_close(run(split, 5), run(make_paper([whole]), 5), rtol=0, atol=1e-12)


def test_lr_is_per_group(make):
    a, b = cloud(), cloud(N, 2, seed=1)
    run(make([{"params": [a]}, {"params": [b], "lr": 0.0}]), 3)
    assert torch.equal(b, cloud(N, 2, seed=1))
    assert not torch.equal(a, cloud())


def test_a_group_added_later_moves_too(make):
    opt, late = make([cloud()]), cloud(N, 2, seed=1)
    run(opt, 2)
    with pytest.raises(ValueError, match="leading dimension"):
        opt.add_param_group({"params": [cloud(N + 1, 2)]})
    opt.add_param_group({"params": [late]})
    assert run(opt, 2).shape[1] == 5
    assert late.isfinite().all()
    assert (late != cloud(N, 2, seed=1))[-1].all()


def test_a_group_added_later_starts_its_own_step_rule():
    opt, late = bs.SVGD([cloud()], lr=0.05), cloud(N, 2, seed=1)
    run(opt, 3)
    opt.add_param_group({"params": [late], "lr": 0.25})
    run(opt, 1)
    # At its first step AdaGrad moves every coordinate by lr.
    assert (late - cloud(N, 2, seed=1)).abs().median().item() == pytest.approx(0.25, rel=1e-4)


def test_gradients_accumulate(make):
    opt = make([cloud()])
    for _ in range(3):
        opt.zero_grad(set_to_none=False)
        for _ in range(2):
            (loss_of(opt) / 2).backward()
        opt.step()
    assert torch.equal(opt.particles()[0], run(make([cloud()]), 3))


def test_clipped_gradients_are_the_ones_used(make):
    x, y = cloud(), cloud()
    clipped, by_hand = make([x]), make([y])
    loss_of(clipped).backward()
    y.grad = x.grad.clamp(-0.5, 0.5)
    assert not torch.equal(x.grad, y.grad)
    torch.nn.utils.clip_grad_value_([x], 0.5)
    clipped.step()
    by_hand.step()
    assert torch.equal(x, y)


def test_grad_scaler_unscales_and_skips_overflowed_steps(make):
    opt, scaler = make([cloud(dtype=torch.float32)]), torch.amp.GradScaler("cpu")
    for factor in (1.0, torch.inf, 1.0, 1.0):
        opt.zero_grad()
        scaler.scale(loss_of(opt) * factor).backward()
        scaler.step(opt)
        scaler.update()
    assert torch.equal(opt.particles()[0], run(make([cloud(dtype=torch.float32)]), 3))


def test_autocast_does_not_lower_the_precision_of_a_step(make):
    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = run(make([cloud(dtype=torch.float32)]), 3)
    assert torch.equal(inside, run(make([cloud(dtype=torch.float32)]), 3))


@pytest.mark.parametrize("layout", ["transposed", "strided"])
def test_non_contiguous_tensors(make, layout):
    storage = torch.zeros(6, N, dtype=torch.float64).T
    x = storage[:, :3] if layout == "transposed" else storage[:, ::2]
    x.copy_(cloud().detach())
    assert not x.is_contiguous()
    torch.testing.assert_close(
        run(make([x.requires_grad_()]), 4), run(make([cloud()]), 4), rtol=0, atol=1e-10
    )
    assert (storage == 0).sum() == 3 * N


def test_a_tensor_without_a_gradient_sits_out(make):
    x, idle = cloud(), cloud(N, 2, seed=1)
    opt = make([idle, x])
    opt.step()
    assert torch.equal(run(opt, 4, [x])[:, 2:], run(make([cloud()]), 4))
    assert torch.equal(idle, cloud(N, 2, seed=1))


@pytest.mark.parametrize("steps_before", [0, 6])
def test_autograd_notices_the_write(make, steps_before):
    x = cloud()
    opt = make([x])
    run(opt, steps_before)
    stale = (x**2).sum()
    run(opt, 1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("saved_at", [0, 3, 8])
def test_a_saved_state_resumes_bit_for_bit(make, dtype, saved_at):
    x = cloud(dtype=dtype)
    opt = make([x])
    run(opt, saved_at)
    state, y = through_a_file(opt.state_dict()), x.detach().clone().requires_grad_()
    resumed = make([y], seed=99, lr=0.123)
    resumed.load_state_dict(state)
    assert torch.equal(run(resumed, 13 - saved_at), run(opt, 13 - saved_at))
    assert torch.equal(x, y)


def test_a_loaded_state_does_not_alias_its_source(make):
    source, target = make([cloud()]), make([cloud()])
    run(source, 3)
    before = copy.deepcopy(source.state_dict())
    target.load_state_dict(source.state_dict())
    run(target, 8)
    assert_same(source.state_dict(), before)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda opt: pickle.loads(pickle.dumps(opt))])
def test_copies_keep_the_random_stream(make, clone):
    opt = make([cloud()], seed=None)
    torch.optim.lr_scheduler.StepLR(opt, 100)
    run(opt, 3)
    twin = clone(opt)
    assert torch.equal(run(twin, 9), run(opt, 9))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda opt: pickle.loads(pickle.dumps(opt))])
def test_copies_keep_the_kernel(make_paper, clone):
    assert repr(clone(make_paper([cloud()], kernel=bs.Laplace(0.3))).kernel) == "Laplace(bandwidth=0.3)"


def test_step_hooks_run(make):
    opt, calls = make([cloud()]), []
    opt.register_step_pre_hook(lambda *_: calls.append("before"))
    opt.register_step_post_hook(lambda *_: calls.append("after"))
    run(opt, 1)
    assert calls == ["before", "after"]


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("steps_before", [0, 6])
def test_a_non_finite_gradient_names_the_particle_and_changes_nothing(make, value, steps_before):
    x, y = cloud(), cloud(N, 2, seed=1)
    opt = make([x, y])
    run(opt, steps_before)
    before = copy.deepcopy((x.detach(), y.detach(), opt.state_dict()))
    opt.zero_grad()
    loss_of(opt).backward()
    row = torch.arange(N)[opt.batch][-1].item()
    y.grad[row, 1] = value
    with pytest.raises(bs.NonFiniteError, match=rf"gradient at particles \[{row}\]") as error:
        opt.step()
    assert error.value.particles == [row]
    assert_same((x.detach(), y.detach(), opt.state_dict()), before)
    assert torch.equal(run(opt, 2), run(make([cloud(), cloud(N, 2, seed=1)]), steps_before + 2))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", PAPER)
def test_half_precision_computes_in_float32_and_resumes(name, dtype):
    make = builder(f"{name}-torch")
    half = cloud(dtype=dtype)
    single = half.detach().float()
    opt, exact = make([half], backend="auto"), make([single])
    loss_of(opt).backward()
    single.grad = half.grad.float()
    opt.step()
    exact.step()
    assert torch.equal(half, single.to(dtype))
    resumed = make([half.detach().clone().requires_grad_()])
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    assert torch.equal(run(resumed, 5), run(opt, 5))


def test_mixed_dtypes_and_a_cast_between_steps(make_paper):
    x, y = cloud(dtype=torch.float32), cloud(N, 2, seed=1)
    opt, exact = make_paper([x, y], backend="auto"), make_paper([cloud(), cloud(N, 2, seed=1)])
    run(opt, 2)
    x.data = x.data.double()
    torch.testing.assert_close(run(opt, 2), run(exact, 4), rtol=0, atol=1e-5)


def test_sparse_gradients(make_paper):
    x = cloud()
    opt = make_paper([x])
    loss_of(opt).backward()
    x.grad = x.grad.to_sparse()
    opt.step()
    assert torch.equal(opt.particles()[0], run(make_paper([cloud()]), 1))


def test_coincident_particles_give_no_nan(make_paper):
    for kernel in (bs.RBF(), bs.IMQ(), bs.Laplace(), bs.Matern32(), bs.Matern52()):
        x = torch.ones(N, 3)
        x[-1] = 2
        assert run(make_paper([x.requires_grad_()], kernel=kernel), 3).isfinite().all()


def test_an_identical_start_warns(make_paper):
    with pytest.warns(UserWarning, match="can never separate"):
        opt = make_paper([torch.zeros(N, 3, requires_grad=True)])
    assert run(opt, 3).isfinite().all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        make_paper([torch.zeros(N, 3).double(), cloud()])


def test_a_gradient_that_autograd_gives_no_memory_counts_as_zero(make):
    x, y = cloud(), cloud()
    x.sgn().sum().backward()
    y.grad = torch.zeros_like(y)
    make([x]).step()
    make([y]).step()
    assert torch.equal(x, y)


def test_state_dict_hooks_see_the_whole_state(make):
    source, target, seen = make([cloud()]), make([cloud()]), []
    run(source, 2)
    source.register_state_dict_post_hook(lambda _, saved: {"wrapped": dict(saved)})
    target.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    target.register_load_state_dict_post_hook(lambda opt: seen.append(opt.state_dict()))
    target.load_state_dict(source.state_dict())
    assert_same(seen, [source.state_dict()["wrapped"]])


def test_a_first_step_in_inference_mode_leaves_usable_state(make):
    opt = make([cloud()])
    loss_of(opt).backward()
    with torch.inference_mode():
        opt.step()
    assert torch.equal(run(opt, 2), run(make([cloud()]), 3))

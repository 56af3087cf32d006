"""Per-coordinate kernels, annealing, and how often the torch path makes the host wait."""

import math

import numpy as np
import pytest
import reference
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import bayes_svgd as bs

KERNELS = ["RBF", "IMQ", "Laplace", "Matern32", "Matern52"]


def bowl(x):
    return x.square().sum(1) / 2


class OwnIMQ(bs.Kernel):
    def value(self, sq_dist, h):
        return (1 + sq_dist / h) ** -0.5


@pytest.mark.parametrize("name", [*KERNELS, "own"])
@pytest.mark.parametrize("rule", [0.6, "median", "median_log"])
def test_a_per_coordinate_step_is_a_step_in_each_coordinate_alone(name, rule, monkeypatch):
    monkeypatch.setattr("bayes_svgd.stein.torch_path.BLOCK_PAIRS", 100)
    x, gradient = torch.randn(2, 9, 3).double() * torch.tensor([0.01, 1, 30])
    start, x = x.numpy().copy(), x.clone()
    x.grad = gradient
    kernel = (OwnIMQ if name == "own" else getattr(bs, name))(rule, per_coordinate=True)
    opt = bs.GBSVGD([x], 1.0, batch_size=5, kernel=kernel, step_rule="sgd")
    draws, name = opt.batch.tolist(), name.replace("own", "IMQ")
    opt.step()
    phi = [reference.direction(start[:, [c]], gradient.numpy()[:, [c]], draws, name, rule) for c in range(3)]
    np.testing.assert_allclose(x, start - np.hstack(phi), rtol=1e-9, atol=1e-9)


def test_per_coordinate_kernels_keep_the_variance_in_100_dimensions():
    x = (0.3 * torch.randn(50, 100) + 1).requires_grad_()
    bs.train(bowl, bs.SVGD([x], kernel=bs.RBF(per_coordinate=True)), steps=300)
    assert (x.detach().var(0) - 1).abs().max() < 0.15


def test_per_coordinate_kernels_are_refused_where_they_do_not_apply():
    x, kernel = torch.randn(6, 2), bs.RBF(per_coordinate=True)
    assert kernel(x, x[:4]).shape == (6, 4, 2)
    with pytest.raises(ValueError, match="marginals only"):
        bs.ksd(x, bowl, kernel)
    with pytest.raises(ValueError, match="no per_coordinate"):
        bs.SVGD([x], kernel=kernel, backend="fused")


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("sampler", ["svgd", "gb", "vp"])
def test_annealing_scales_the_gradient_and_not_the_repulsion(sampler, backend):
    start, batches = torch.randn(20, 2).double(), []
    x = start.clone()
    kind, own = {
        "svgd": (bs.SVGD, {}),
        "gb": (bs.GBSVGD, {"batch_size": 4}),
        "vp": (bs.VPSVGD, {"batch_size": 2, "num_steps": 8}),
    }[sampler]
    opt = kind([x], 0.1, anneal=lambda step: min(1.0, step / 6), backend=backend, **own)
    for _ in range(8):
        batches.append(torch.arange(20)[opt.batch].tolist())
        x.grad = x.clone()
        opt.step()
    gains = iter([min(1.0, step / 6) for step in range(8)])
    path = reference.trajectory(
        start.numpy(), lambda y: next(gains) * y, batches, "RBF", "median", "adagrad_momentum", 0.1
    )
    np.testing.assert_allclose(x[16:], path[-1][16:], rtol=0, atol=1e-9)


def test_annealing_finds_modes_that_plain_svgd_misses():
    centres = 5 * torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])

    def modes_found(anneal):
        x = (centres[0] + 0.5 * torch.randn(100, 2)).requires_grad_()
        opt = bs.SVGD([x], 0.1, anneal=anneal)
        bs.train(lambda rows: -(-2 * (rows[:, None] - centres).square().sum(2)).logsumexp(1), opt, steps=800)
        return int(((torch.cdist(x.detach(), centres) < 2).sum(0) >= 5).sum())

    assert (modes_found(None), modes_found(lambda step: min(1.0, step / 600) ** 5)) == (1, 4)


@pytest.mark.parametrize("gain", [-0.1, math.nan, math.inf])
def test_a_bad_gain_is_refused(gain):
    x = torch.randn(5, 2, requires_grad=True)
    with pytest.raises(ValueError, match=rf"anneal\(0\) gave {gain}"):
        bs.train(bowl, bs.SVGD([x], anneal=lambda step: gain), steps=1)
    with pytest.raises(TypeError, match="function of the step"):
        bs.SVGD([x], anneal=0.5)


class Waits(TorchDispatchMode):
    """Counts the operations whose result, or whose result's shape, the host needs from the device."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
        if func is torch.ops.aten.index.Tensor:
            tags = [index for index in args[1] if index is not None and index.dtype == torch.bool]
        self.count += bool(tags)
        return func(*args, **(kwargs or {}))


SAMPLERS = {
    "svgd": bs.SVGD,
    "gb": lambda p, **o: bs.GBSVGD(p, batch_size=140, anneal=lambda step: 0.5, record=True, **o),
    "gb, replacement": lambda p, **o: bs.GBSVGD(p, batch_size=9, replacement=True, step_rule="adam", **o),
    "vp": lambda p, **o: bs.VPSVGD(p, batch_size=3, num_steps=6, kernel=bs.Laplace(per_coordinate=True), **o),
}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("check_finite", [True, False])
def test_the_torch_path_waits_only_for_the_finite_check(sampler, check_finite):
    x = torch.randn(150, 3, requires_grad=True)
    opt = SAMPLERS[sampler]([x], backend="torch", check_finite=check_finite)
    bs.train(bowl, opt, steps=4)
    with Waits() as waits:
        bs.train(bowl, opt, steps=2)
    assert waits.count == 2 * check_finite


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_without_the_check_a_step_reads_no_value_at_all(sampler, monkeypatch):
    """The meta device has no values, so any read of one, by whatever route, raises."""
    monkeypatch.setattr("bayes_svgd.optim.checks.all_rows_identical", lambda tensors: False)
    x = torch.randn(150, 3, device="meta", requires_grad=True)
    assert bs.train(bowl, SAMPLERS[sampler]([x], check_finite=False), steps=5).step == 5

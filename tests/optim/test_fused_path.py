"""What only the fused path could get wrong: threads, memory, other CPUs, an unwritable cache."""

import copy
import sys

import pytest
import torch
from run_helpers import python

import bayes_svgd as bs
from bayes_svgd.native import threads as fused_threads


def after_two_steps(tensors, backend, threads, **options):
    tensors = [tensor.clone() for tensor in tensors]
    opt = bs.GBSVGD(tensors, backend=backend, seed=0, step_rule="adam", **options)
    previous = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        for _ in range(2):
            for tensor in tensors:
                tensor.grad = tensor * 2 + 1
            opt.step()
    finally:
        torch.set_num_threads(previous)
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)


@pytest.mark.parametrize(
    ("n", "widths", "options"),
    [
        (2500, [20, 1, 9], {"batch_size": 1100}),
        (20, [30_001, 3, 0, 497, 9000], {"batch_size": 20}),
        (20, [30_001, 5], {"batch_size": 50, "replacement": True, "kernel": bs.Matern52()}),
    ],
)
def test_threads_do_not_change_a_bit_and_match_the_torch_path(n, widths, options, monkeypatch):
    tensors = [torch.randn(n, width, dtype=torch.float64) for width in widths]
    alone = after_two_steps(tensors, "fused", 1, **options)
    assert torch.equal(after_two_steps(tensors, "fused", 3, **options), alone)
    monkeypatch.setattr(fused_threads, "_openmp_parallel", lambda: None)
    assert torch.equal(after_two_steps(tensors, "fused", 3, **options), alone)
    torch.testing.assert_close(after_two_steps(tensors, "torch", 1, **options), alone, rtol=0, atol=1e-9)


@pytest.mark.parametrize("d", [1, 15, 17, 2001])
def test_memory_beside_a_tensor_is_neither_read_nor_written(d):
    storage, gradients = torch.full((2, 12, d), torch.nan)
    x = storage[1:-1].normal_()
    x.grad = gradients[1:-1].normal_()
    bs.SVGD([x], backend="fused").step()
    assert x.isfinite().all()
    assert storage[[0, -1]].isnan().all()


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_a_decaying_average_never_turns_the_particles_non_finite(backend):
    x = torch.tensor([[0.0], [100.0]])
    opt = bs.SVGD([x], kernel=bs.RBF(1.0), backend=backend)
    for step in range(1200):
        x.grad = torch.full((2, 1), float(step == 0))
        opt.step()
    torch.testing.assert_close(x, torch.tensor([[-0.05], [99.95]]))
    assert backend == "torch" or not opt.state[x]["square"].any()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.slow
def test_svgd_with_20000_particles_needs_under_500_mb(backend):
    used = python(f"""
        import re, torch, bayes_svgd as bs
        def peak():
            return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1000
        sampler = bs.SVGD
        before = peak()
        x = torch.randn(20_000, 55)
        x.grad = x.clone()
        sampler([x], backend="{backend}").step()
        assert (x != x.grad).any(1).all()
        print(peak() - before)
    """)
    assert float(used) < 500


@pytest.mark.slow
def test_a_baseline_cpu_with_nowhere_to_cache_gives_the_same_step():
    """Compiles for 128-bit vectors, with numba finding no writable folder, as in a read-only install."""
    error = python(
        """
        import torch, bayes_svgd as bs
        from numba.core import caching
        def refuse(self):
            raise PermissionError
        caching._CacheLocator.ensure_cache_path = refuse
        x, y = torch.randn(37, 21).repeat(2, 1, 1)
        x.grad, y.grad = x.clone(), x.clone()
        bs.SVGD([x], lr=1.0, step_rule="sgd", backend="fused").step()
        bs.SVGD([y], lr=1.0, step_rule="sgd", backend="torch").step()
        from bayes_svgd.native import simd
        from bayes_svgd.stein.fused import passes
        assert simd.VECTOR_BYTES == 16 and isinstance(passes.step_by_rows._cache, caching.NullCache)
        print((x - y).abs().max().item())
        """,
        NUMBA_CPU_NAME="generic",
    )
    assert float(error) < 1e-6


@pytest.mark.slow
def test_the_native_gradient_is_right_with_two_numbers_to_a_vector():
    error = python(
        """
        import torch, bayes_svgd as bs
        from bayes_svgd.gradients.linear import LinearGradient
        model = bs.BayesianSoftmaxRegression(4, 3, 5, 120).double()
        batch = torch.randn(120, 4).double(), torch.randint(3, (120,))
        native = LinearGradient(model)
        assert native.applies_to([model.theta]) and native.backward(None, batch)
        (expected,) = torch.autograd.grad(model.potential(*batch).sum(), model.theta)
        print((model.theta.grad - expected).abs().max().item())
        """,
        NUMBA_CPU_NAME="generic",
    )
    assert float(error) < 1e-9


def test_a_gradient_may_be_a_view_of_another_parameter():
    start, results = torch.randn(2, 8, 1500, dtype=torch.float64), []
    for backend in ("fused", "torch"):
        a, b = (part.clone() for part in start)
        a.grad, b.grad = b.detach(), a.detach()
        bs.SVGD([a, b], lr=0.5, step_rule="sgd", backend=backend).step()
        results.append([a, b])
    torch.testing.assert_close(*results, rtol=0, atol=1e-12)


def test_a_gradient_whose_memory_was_freed_is_refused():
    x = torch.randn(8, 3)
    x.grad = x.clone()
    x.grad.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="its own memory"):
        bs.SVGD([x]).step()


def move_memory(opt, a, b):
    a.data = a.data.clone()


def move_state(opt, a, b):
    opt.state[a]["square"].data = opt.state[a]["square"] * 4


def transpose(opt, a, b):
    a.data = a.data.transpose(1, 2)


def cast(opt, a, b):
    for tensor in (a, b):
        tensor.data, tensor.grad = tensor.data.float(), None
        tensor.grad = tensor.clone()


CHANGES = {
    "nothing": lambda opt, a, b: None,
    "lr": lambda opt, a, b: opt.param_groups[0].update(lr=0.3),
    "tensor lr": lambda opt, a, b: opt.param_groups[0].update(lr=torch.tensor(0.25)),
    "bandwidth": lambda opt, a, b: setattr(opt.kernel, "bandwidth", 0.2),
    "kernel": lambda opt, a, b: setattr(opt, "kernel", bs.IMQ()),
    "first gradient gone": lambda opt, a, b: setattr(a, "grad", None),
    "last gradient gone": lambda opt, a, b: setattr(b, "grad", None),
    "expanded gradient": lambda opt, a, b: setattr(b, "grad", b[:1].clone().expand_as(b)),
    "sparse gradient": lambda opt, a, b: setattr(b, "grad", b.grad.to_sparse()),
    "state cleared": lambda opt, a, b: opt.state.clear(),
    "state loaded": lambda opt, a, b: opt.load_state_dict(opt.state_dict()),
    "memory moved": move_memory,
    "state moved": move_state,
    "transposed": transpose,
    "cast": cast,
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_running_sampler_notices_every_change_that_a_fresh_one_would(change):
    """After a few steps a sampler takes a shortcut; a copy of it starts without one."""
    a, b = torch.randn(12, 2, 2, dtype=torch.float64), torch.randn(12, 3, dtype=torch.float64)
    opt = bs.GBSVGD([a, b], batch_size=5, step_rule="adam")
    for _ in range(8):
        a.grad, b.grad = a.clone(), b.clone()
        opt.step()
    assert opt._shortcut
    twin = copy.deepcopy(opt)
    for sampler in (opt, twin):
        CHANGES[change](sampler, *sampler.param_groups[0]["params"])
        sampler.step()
    torch.testing.assert_close(opt.particles(), twin.particles(), rtol=0, atol=0)
    torch.testing.assert_close(opt.state_dict()["state"], twin.state_dict()["state"], rtol=0, atol=0)

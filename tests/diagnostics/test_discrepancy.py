import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal, Normal

import bayes_svgd as bs
from bayes_svgd.diagnostics import discrepancy

H = 1.7
FORMULAS = {
    "RBF": lambda r: torch.exp(-(r**2) / H),
    "IMQ": lambda r: (1 + r**2 / H) ** -0.5,
    "Matern32": lambda r: (1 + 3**0.5 * r / H) * torch.exp(-(3**0.5) * r / H),
    "Matern52": lambda r: (1 + 5**0.5 * r / H + 5 * r**2 / (3 * H**2)) * torch.exp(-(5**0.5) * r / H),
    "Laplace": lambda r: torch.exp(-r / H),
}
# -k''(0) from each kernel's Taylor series: autograd cannot differentiate a norm at 0.
BEND_AT_ZERO = {"RBF": 2 / H, "IMQ": 1 / H, "Matern32": 3 / H**2, "Matern52": 5 / (3 * H**2)}


def banana(x):
    return 0.5 * (x**2).sum(-1) + (x[..., 1] - x[..., 0] ** 2) ** 2


def gaussian(x):
    return 0.5 * (x**2).sum(-1)


def stein_kernel_by_autograd(name, x, y):
    score_x, score_y = (-torch.func.grad(banana)(point) for point in (x, y))
    if torch.equal(x, y):
        return score_x @ score_y + len(x) * BEND_AT_ZERO[name]

    def k(a, b):
        return FORMULAS[name]((a - b).norm())

    by_x, by_y = torch.func.grad(k, (0, 1))(x, y)
    mixed = torch.func.jacrev(torch.func.grad(k, 0), 1)(x, y)
    return k(x, y) * score_x @ score_y + score_x @ by_y + score_y @ by_x + mixed.trace()


@pytest.fixture(params=[4, 256], ids=["blocks", "whole"])
def block(request, monkeypatch):
    monkeypatch.setattr(discrepancy, "_BLOCK", request.param)


@pytest.mark.parametrize("name", BEND_AT_ZERO)
def test_ksd_matches_autograd(name, block):
    x = torch.randn(7, 3, dtype=torch.float64)
    x[6] = x[0]
    matrix = torch.stack([stein_kernel_by_autograd(name, a, b) for a in x for b in x]).reshape(7, 7)
    kernel = getattr(bs, name)(H)
    assert bs.ksd(x, banana, kernel, squared=True) == pytest.approx(matrix.mean().item(), rel=1e-7)
    assert bs.ksd(x, banana, kernel) == pytest.approx(matrix.mean().sqrt().item(), rel=1e-7)
    unbiased = ((matrix.sum() - matrix.trace()) / 42).item()
    assert bs.ksd(x, banana, kernel, statistic="u", squared=True) == pytest.approx(unbiased, rel=1e-7)


def test_default_ksd_matches_stein_thinning():
    stein = pytest.importorskip("stein_thinning.stein")
    from stein_thinning.kernel import make_imq

    x = torch.randn(300, 4, dtype=torch.float64)
    points, scores = x.numpy(), -torch.vmap(torch.func.grad(banana))(x).numpy()
    imq = make_imq(points, "id")
    theirs = stein.ksd(lambda i, j: imq(points[i], points[j], scores[i], scores[j]), len(x))
    assert bs.ksd(x, banana) == pytest.approx(theirs[-1], rel=1e-10)
    assert bs.ksd(x[:1], banana) == pytest.approx(theirs[0], rel=1e-10)


def test_exact_draws_give_an_unbiased_u_and_the_documented_v():
    samples = torch.randn(200, 20, 3, dtype=torch.float64)
    unbiased = np.array([bs.ksd(x, gaussian, statistic="u", squared=True) for x in samples])
    assert abs(unbiased.mean()) < 3 * unbiased.std() / math.sqrt(200)
    biased = np.mean([bs.ksd(x, gaussian, squared=True) for x in samples])
    assert biased == pytest.approx(2 * 3 / 20, rel=0.1)


def test_the_root_of_a_negative_u_statistic_keeps_its_sign():
    x = torch.tensor([[-1.0], [1.0]])
    square = bs.ksd(x, gaussian, statistic="u", squared=True)
    assert square < 0
    assert bs.ksd(x, gaussian, statistic="u") == pytest.approx(-math.sqrt(-square))


def test_ksd_refuses_the_laplace_kernel():
    with pytest.raises(ValueError, match=r"singular for Laplace.*Use IMQ"):
        bs.ksd(torch.randn(5, 2), gaussian, bs.Laplace(1.0))


def test_dicts_distributions_and_other_shapes_give_the_same_ksd():
    x = torch.randn(30, 4)
    expected = pytest.approx(bs.ksd(x, gaussian), rel=1e-5)
    named = {"a": x[:, 0], "b": x[:, 1:]}
    assert bs.ksd(named, lambda p: 0.5 * p["a"] ** 2 + gaussian(p["b"])) == expected
    assert bs.ksd(x, MultivariateNormal(torch.zeros(4), torch.eye(4))) == expected
    assert bs.ksd(x.reshape(30, 2, 2), Normal(torch.zeros(2, 2), 1.0)) == expected


def test_a_float32_cloud_far_from_the_origin_keeps_its_accuracy():
    far = torch.randn(50, 3) + 1e5
    near = far - 1e5
    assert bs.ksd(far, lambda x: gaussian(x - 1e5)) == pytest.approx(bs.ksd(near, gaussian), rel=1e-9)
    assert bs.mmd(far[:20], far[20:]) == pytest.approx(bs.mmd(near[:20], near[20:]), rel=1e-9)


@pytest.mark.parametrize("name", FORMULAS)
def test_mmd_matches_a_double_loop(name, block):
    x, y = torch.randn(6, 3, dtype=torch.float64), torch.randn(9, 3, dtype=torch.float64) + 1

    def mean(pairs):
        return np.mean([FORMULAS[name]((a - b).norm()).item() for a, b in pairs])

    cross = 2 * mean(itertools.product(x, y))
    biased = mean(itertools.product(x, x)) + mean(itertools.product(y, y)) - cross
    unbiased = mean(itertools.permutations(x, 2)) + mean(itertools.permutations(y, 2)) - cross
    kernel = getattr(bs, name)(H)
    assert bs.mmd(x, y, kernel) == pytest.approx(math.sqrt(biased), rel=1e-7)
    assert bs.mmd(x, y, kernel, statistic="u", squared=True) == pytest.approx(unbiased, rel=1e-7)


def test_mmd_between_gaussians_matches_the_closed_form():
    x, y = torch.randn(2000, 2), torch.randn(2000, 2) + torch.tensor([1.5, 0.0])
    exact = 2 * H / (H + 4) * (1 - math.exp(-(1.5**2) / (H + 4)))
    assert bs.mmd(x, y, bs.RBF(H), statistic="u", squared=True) == pytest.approx(exact, rel=0.08)


def test_the_median_bandwidth_comes_from_the_reference():
    x, y = 10 * torch.randn(20, 2), torch.randn(11, 2)
    median = torch.pdist(y.double()).square().median().item()
    assert bs.mmd(x, y) == pytest.approx(bs.mmd(x, y, bs.RBF(median)))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 12), min_size=3, max_size=3), st.integers(1, 4), st.sampled_from(list(FORMULAS))
)
def test_mmd_is_a_metric(counts, dim, name):
    generator = torch.Generator().manual_seed(sum(counts))
    x, y, z = (torch.randn(count, dim, generator=generator) for count in counts)
    kernel = getattr(bs, name)(H)
    assert bs.mmd(x, x.flip(0), kernel) < 1e-6
    assert bs.mmd(x, y, kernel) == pytest.approx(bs.mmd(y, x, kernel))
    assert bs.mmd(x, z, kernel) <= bs.mmd(x, y, kernel) + bs.mmd(y, z, kernel) + 1e-9


def test_mmd_matches_dicts_by_name():
    x, y = torch.randn(10, 3), torch.randn(12, 3) * torch.tensor([5.0, 1.0, 1.0])
    named = bs.mmd({"a": x[:, 0], "b": x[:, 1:]}, {"b": y[:, 1:], "a": y[:, 0]})
    assert named == pytest.approx(bs.mmd(x, y))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: bs.mmd(x, x[:, :2]), ValueError, r"\[3\] in x but \[2\] in y"),
        (lambda x: bs.mmd({"a": x}, {"b": x}), ValueError, "'a'.* in x but .*'b'"),
        (lambda x: bs.mmd(x, x.numpy()), TypeError, "y must be a tensor, got ndarray"),
        (lambda x: bs.mmd(x, x[:0]), ValueError, "not be empty"),
        (lambda x: bs.mmd(x, x[:1], statistic="u"), ValueError, "at least 2 rows in y"),
        (lambda x: bs.mmd(x, x, bs.RBF), TypeError, "Kernel instance"),
        (lambda x: bs.ksd(x, gaussian, statistic="w"), ValueError, "got 'w'"),
        (lambda x: bs.ksd(x.long(), gaussian), TypeError, "torch.int64"),
        (lambda x: bs.ksd(x.index_fill(0, torch.tensor(2), math.nan), gaussian), ValueError, r"rows \(2\)"),
        (lambda x: bs.ksd({"a": x, "b": x[:2]}, gaussian), ValueError, "'a': 5, 'b': 2"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.randn(5, 3))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_memory_stays_far_below_one_full_matrix():
    script = """
import torch, bayes_svgd as bs
def peak():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
def measure(x):
    bs.ksd(x, lambda x: (x ** 2).sum(-1)), bs.mmd(x, x + 1)
measure(torch.randn(300, 5))
before = peak()
measure(torch.randn(5000, 5))
print((peak() - before) / 1024)
"""
    megabytes = float(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)
    assert megabytes < 40  # one 5000 x 5000 matrix takes 190

"""WhitenedSVGD against closed forms and autograd. The Optimizer contract is in test_optimizer_contract.py."""

import copy
import io

import pytest
import torch

import bayes_svgd as bs
from bayes_svgd.optim.whitened import shape as whitened_shape
from bayes_svgd.optim.whitened.cloud import Cloud
from bayes_svgd.optim.whitened.features import KNOTS, Features


def advance(opt, potential, steps, until_converged=True):
    (x,) = opt.param_groups[0]["params"]
    for step in range(steps):
        opt.zero_grad()
        potential(x[opt.batch]).sum().backward()
        opt.step()
        if until_converged and opt.converged:
            return step + 1
    return steps


def start(n, d, dtype=torch.float64):
    x = torch.randn(n, d, dtype=dtype, requires_grad=True)
    return x, bs.WhitenedSVGD([x])


def log_gamma(x):
    """Each exp(x) is Gamma(3, 1)."""
    return (x.exp() - 3 * x).sum(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n, d", [(3, 1), (8, 6), (100, 6), (250, 3)])
def test_a_distant_badly_scaled_gaussian_gets_its_mean_and_covariance(n, d, dtype):
    scales = torch.logspace(-3, 3, d, dtype=torch.float64)
    factor = scales[:, None] * (torch.eye(d) + torch.randn(d, d).tril(-1)).double()
    mean = 200 * scales

    def standardised(x):
        return torch.linalg.solve_triangular(factor, (x - mean).T, upper=False).T

    x, opt = start(n, d, dtype)
    assert not opt.converged
    assert advance(opt, lambda x: standardised(x).square().sum(1) / 2, 200) < 200
    white = standardised(x.detach())
    assert x.dtype == dtype
    assert white.mean(0).abs().max() < 0.02
    assert (white.T @ white / n - torch.eye(d)).abs().max() < 0.02


def test_the_fixed_point_meets_the_linear_stein_identities_and_is_stable():
    x, opt = start(60, 3)
    advance(opt, log_gamma, 250, until_converged=False)
    assert opt.converged
    points = x.detach()
    centred, gradients = points - points.mean(0), points.exp() - 3
    covariance = sum(torch.outer(c, c) for c in centred) / 60
    slope = sum(torch.outer(g, c) for g, c in zip(gradients, centred, strict=True)) / 60
    assert gradients.mean(0).abs().max() < 1e-4
    # sym(H) = I, written without the Cholesky factor.
    torch.testing.assert_close((covariance @ slope + slope.T @ covariance) / 2, covariance, rtol=0, atol=1e-4)


def test_every_marginal_is_skewed_in_twenty_dimensions():
    x, opt = start(100, 20)
    advance(opt, log_gamma, 100)
    values = x.detach().exp()
    assert opt.converged
    assert (values.std(0) / 3**0.5 - 1).abs().max() < 0.07
    assert (values.quantile(0.5, dim=0).mean() - 2.674).abs() < 0.04  # a Gaussian fit gives 2.54


@pytest.mark.parametrize("n", [12, 130])
def test_feature_slopes_match_autograd(n):
    d = 3
    cloud = Cloud(torch.randn(n, d).double() @ torch.randn(d, d).double(), torch.randn(n, d).double(), 0)
    features = Features(cloud)
    centres = cloud.z[torch.arange(features.shared) * n // features.shared]

    def literal(z):
        bumps = (-(z - centres).square().sum(1) / d).exp()
        marginals = [(1 + (axis @ z - knot) ** 2 / 2).sqrt() for axis in features.axes for knot in KNOTS]
        return torch.cat([z.new_ones(1), z, bumps @ features.weights, torch.stack(marginals)])

    slopes = torch.vmap(torch.func.jacrev(literal))(cloud.z)
    standardised = (cloud.positions - cloud.positions.mean(0)) / cloud.positions.std(0, correction=0)
    torch.testing.assert_close(cloud.z @ features.axes.T, standardised)
    torch.testing.assert_close(features.values, torch.vmap(literal)(cloud.z))
    torch.testing.assert_close(features.mean_slopes, slopes.mean(0))
    torch.testing.assert_close(features.slope_products(), torch.einsum("nad,nbd->ab", slopes, slopes) / n)


def test_block_elimination_equals_the_full_newton_system():
    n, d, ridge = 15, 2, 0.05
    cloud = Cloud(torch.randn(n, d).double(), torch.randn(n, d).double(), 0)
    features, curvatures = Features(cloud), 1 + torch.rand(n).double()
    bend, skew = torch.randn(n, d).double(), torch.randn(d * len(KNOTS)).double()
    stiffness = whitened_shape.MARGINAL_STIFFNESS / n
    # One unknown for each pair of a scalar feature and a direction it may move particles in.
    which = torch.cat([torch.arange(n).repeat_interleave(d), n + torch.arange(len(skew))])
    directions = torch.cat([torch.eye(d).double().repeat(n, 1), features.marginal_axes])

    metric = features.values.T @ (curvatures[:, None] * features.values) / n + features.slope_products()
    metric[features.radial, features.radial] += ridge * (
        features.kernel + whitened_shape.NUGGET * torch.eye(n - d - 1)
    )
    system = metric[which][:, which] * (directions @ directions.T)
    system.diagonal()[n * d :] += stiffness
    force = features.mean_slopes - features.values.T @ cloud.without_rotation(cloud.g) / n
    force[features.radial] -= ridge * features.weights.T @ bend
    right = (force[which] * directions).sum(1)
    right[n * d :] -= stiffness * skew
    expected = features.values[:, which] @ (torch.linalg.solve(system, right)[:, None] * directions)

    direction, _, _ = whitened_shape._newton(cloud, features, curvatures, ridge, bend, skew)
    torch.testing.assert_close(direction, cloud.without_rotation(expected))


def test_minibatches_get_close_without_claiming_convergence_and_all_rows_finish():
    rows, d = 20_000, 4
    inputs = torch.randn(rows, d).double() * torch.tensor([0.01, 1, 10, 100]) + 1
    targets = inputs.sum(1) + torch.randn(rows)
    covariance = (inputs.T @ inputs).inverse()
    mean, sd = covariance @ inputs.T @ targets, covariance.diag().sqrt()

    def potential(w, batch):
        chosen = torch.randperm(rows)[:batch]
        return (w @ inputs[chosen].T - targets[chosen]).square().sum(1) / 2 * (rows / batch)

    x, opt = start(30, d)
    assert advance(opt, lambda w: potential(w, 500), 300) == 300
    assert ((x.mean(0) - mean) / sd).abs().max() < 2  # one batch's own optimum is about 6 sds off
    assert (x.std(0, correction=0) / sd - 1).abs().max() < 0.1
    assert advance(opt, lambda w: potential(w, rows), 60) < 60
    assert ((x.mean(0) - mean) / sd).abs().max() < 0.02


def test_a_kink_does_not_prevent_convergence():
    x, opt = start(100, 3)
    assert advance(opt, lambda x: x.abs().sum(1), 300) < 300
    assert (x.std(0) / 2**0.5 - 1).abs().max() < 0.1


def test_it_follows_a_target_that_changes():
    x, opt = start(40, 2)
    advance(opt, log_gamma, 100)
    assert opt.converged
    assert advance(opt, lambda x: ((x - 50) / 0.01).square().sum(1) / 2, 200) > 1
    assert opt.converged
    assert (x.mean(0) - 50).abs().max() < 1e-3
    assert (x.std(0, correction=0) / 0.01 - 1).abs().max() < 0.02


def test_a_target_too_narrow_for_float32_neither_converges_nor_collapses():
    x, opt = start(30, 2, torch.float32)
    assert advance(opt, lambda x: ((x - 1e4) / 1e-5).square().sum(1) / 2, 150) == 150
    assert (x.mean(0) - 1e4).abs().max() < 0.1
    assert (x.std(0) > 0).all()


@pytest.mark.parametrize("saved_at", [2, 7, 25])
def test_both_stages_resume_bit_for_bit(saved_at):
    def stiff(x):
        return log_gamma(8 * x - 4)

    x, opt = start(30, 3, torch.float32)
    advance(opt, stiff, saved_at, until_converged=False)
    file = io.BytesIO()
    torch.save(opt.state_dict(), file)
    file.seek(0)
    y = x.detach().clone().requires_grad_()
    resumed = bs.WhitenedSVGD([y])
    resumed.load_state_dict(torch.load(file, weights_only=True))
    assert resumed.residual == opt.residual
    assert advance(resumed, stiff, 200) == advance(opt, stiff, 200) < 200
    assert torch.equal(x, y)


def test_too_few_particles_are_refused_with_the_number_needed():
    with pytest.raises(ValueError, match=r"n > d \+ 1.*n = 11 for d = 10.*at least 12.*NoisySVGD"):
        start(11, 10)
    x, opt = start(12, 10)
    late = torch.randn(12, dtype=torch.float64, requires_grad=True)
    opt.add_param_group({"params": [late]})
    (x.square().sum() + late.square().sum()).backward()
    with pytest.raises(ValueError, match="n = 12 for d = 11"):
        opt.step()


@pytest.mark.parametrize("column", [lambda x: 0.1 + 0 * x[:, 0], lambda x: x[:, 0] - x[:, 1]])
def test_a_flat_cloud_is_refused_and_nothing_changes(column):
    x, opt = start(30, 3)
    x.data[:, 2] = column(x.data)
    before = x.detach().clone(), copy.deepcopy(opt.state_dict())
    with pytest.raises(ValueError, match=r"coordinates \[2\].*independent random values"):
        advance(opt, log_gamma, 1)
    assert torch.equal(x, before[0])
    assert opt.state_dict() == before[1]


@pytest.mark.parametrize("sampler", ["WhitenedSVGD", "NoisySVGD"])
def test_sharding_is_refused(sampler):
    with pytest.raises(ValueError, match="cannot shard"):
        getattr(bs, sampler)([torch.randn(10, 2)], process_group=object())

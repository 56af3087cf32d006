"""Supports beyond torch's, against autograd's Jacobians, quadrature and closed forms."""

import math

import pytest
import torch
from torch import distributions as D

import bayes_svgd as bs
from bayes_svgd import constraints
from bayes_svgd._core.supports import ends, is_periodic, onto, support_of
from bayes_svgd.inference.convergence.nan_gradient import nan_gradient
from bayes_svgd.inference.density import Density

pytestmark = pytest.mark.filterwarnings("error::bayes_svgd.ConvergenceWarning")


@pytest.mark.parametrize("size", [1, 3, 6])
@pytest.mark.parametrize("name", ["ordered", "positive_ordered", "positive_definite"])
def test_a_map_is_onto_its_support_with_autograds_jacobian(name, size):
    support = getattr(constraints, name)
    transform, u = onto(support), torch.randn(5, 2, size, dtype=torch.float64)
    x = transform(u)
    assert support.check(x).all() and transform.inverse_shape(x.shape) == u.shape
    torch.testing.assert_close(transform.inv(x), u)

    def free_entries(u):
        x = transform(u)
        return x if x.dim() == 1 else x[tuple(torch.tril_indices(*x.shape))]

    jacobian = torch.autograd.functional.jacobian(free_entries, u[0, 0])
    torch.testing.assert_close(transform.log_abs_det_jacobian(u, x)[0, 0], jacobian.slogdet()[1])


def test_an_angle_keeps_its_mass_in_the_plane():
    transform, axis = onto(constraints.circular), torch.linspace(-4, 4, 400, dtype=torch.float64)
    u = torch.cartesian_prod(axis, axis)
    log_density = D.VonMises(3.0, 2.0).log_prob(transform(u)) + transform.log_abs_det_jacobian(
        u, transform(u)
    )
    assert float(log_density.exp().sum() * (8 / 399) ** 2) == pytest.approx(1, abs=1e-4)
    assert transform(transform.inv(torch.tensor([1.0, 7.0]))).tolist() == pytest.approx([1, 7 - 2 * math.pi])


def test_angles_at_the_cut_and_all_round_the_circle():
    concentration = torch.tensor([50.0, 50, 50, 50, 1, 1e-3])
    posterior = bs.sample(D.VonMises(math.pi, concentration), torch.randn(100, 6), draws=400)
    expected = -torch.special.i1e(concentration) / torch.special.i0e(concentration)
    assert (posterior.draws.cos().mean(0) - expected).abs().max() < 0.14
    assert ((posterior.draws > 0).float().mean(0) - 0.5).abs().max() < 0.1
    assert posterior.draws[:, :4].sin().std(0).tolist() == pytest.approx([50**-0.5] * 4, rel=0.16)


def test_ordered_vectors_are_order_statistics():
    init = {"normal": torch.randn(50, 3).sort().values, "exponential": torch.rand(50, 3).sort().values}
    draws = bs.sample(
        lambda p: (p["normal"] ** 2 / 2 + p["exponential"]).sum(1),
        init,
        constraints={"normal": constraints.ordered, "exponential": constraints.positive_ordered},
        draws=400,
    ).draws
    assert draws["normal"].mean(0).tolist() == pytest.approx([-0.846, 0, 0.846], abs=0.15)
    assert draws["exponential"].mean(0).tolist() == pytest.approx([1 / 3, 5 / 6, 11 / 6], rel=0.2)


def transformed(base, *transforms):
    return D.TransformedDistribution(base, list(transforms), validate_args=False)


GAMMA = D.Gamma(2.0, 1.0, validate_args=False)


@pytest.mark.parametrize(
    "distribution, low, high",
    [
        (transformed(GAMMA, D.AffineTransform(5.0, 1.0)), 5, math.inf),
        (transformed(GAMMA, D.AffineTransform(5.0, -2.0)), -math.inf, 5),
        (transformed(GAMMA, D.ExpTransform()), 1, math.inf),
        (transformed(GAMMA, D.ExpTransform().inv), -math.inf, math.inf),
        (transformed(transformed(GAMMA, D.AffineTransform(2.0, 1.0)), D.PowerTransform(-1.0)), 0, 0.5),
        (
            transformed(D.Normal(0.0, 1.0), D.ComposeTransform([D.TanhTransform(), D.AffineTransform(1, 3)])),
            -2,
            4,
        ),
        (transformed(D.LogNormal(0.0, 0.5), D.AffineTransform(-1.0, 1.0)), -1, math.inf),
        (transformed(D.VonMises(1.0, 1.0), D.AffineTransform(0.0, 180 / math.pi)), -180, 180),
        (D.Gumbel(10.0, 1.0), -math.inf, math.inf),
        (D.Normal(0.0, 1e6), -math.inf, math.inf),
        (
            D.MixtureSameFamily(
                D.Categorical(torch.ones(2)),
                transformed(GAMMA.expand([2]), D.AffineTransform(torch.tensor([3.0, 1.0]), 1.0)),
            ),
            1,
            math.inf,
        ),
    ],
)
def test_a_support_follows_from_the_transforms(distribution, low, high):
    support = support_of(distribution, is_periodic(distribution, torch.device("cpu")))
    assert [float(end) for end in ends(support, torch.zeros(()))] == pytest.approx([low, high])
    draws = distribution.sample((100,))
    assert support.check(draws).all()
    torch.testing.assert_close(onto(support)(onto(support).inv(draws)), draws, atol=1e-4, rtol=1e-4)


def test_a_shifted_distribution_needs_no_validation():
    target = D.Independent(transformed(GAMMA.expand([2]), D.AffineTransform(5.0, torch.tensor([1.0, -1]))), 1)
    draws = bs.sample(target, target.sample((50,)), draws=400).draws
    assert draws.mean(0).tolist() == pytest.approx([7, 3], abs=0.28)


def test_a_point_that_is_rounded_onto_a_bound_is_no_fault_of_the_gradient():
    density = Density(
        lambda x: torch.xlogy(0, x - 5).sum(1) + x.sum(1),
        5.5 + torch.rand(4, 1),
        constraints.greater_than(5.0),
    )
    for u in torch.linspace(-17, -15.3, 18):
        density.best_without_gradient = None
        density(u.expand(2, 1))
        assert density.best_without_gradient is not None
        assert nan_gradient(density, torch.tensor([15.0]), has_failed=False) is None


def test_a_start_outside_the_support_is_refused_with_a_recipe():
    with pytest.raises(ValueError, match=r"inside Ordered(?s:.*)biject_to"):
        bs.sample(lambda x: x.square().sum(1), torch.randn(50, 3), constraints=constraints.ordered)
    with pytest.raises(ValueError, match=r"a @ a\.mT"):
        bs.sample(
            lambda x: x.square().sum((1, 2)), torch.randn(50, 2, 2), constraints=constraints.positive_definite
        )

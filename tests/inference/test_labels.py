"""Mixtures whose components can swap labels stop early with advice that works; other symmetries run on."""

import pytest
import torch

import bayes_svgd as bs
from bayes_svgd.inference.chains.labels import check_labels
from bayes_svgd.inference.convergence.causes import FaultyPotentialError
from bayes_svgd.inference.density import Density

pytestmark = pytest.mark.filterwarnings("error::bayes_svgd.ConvergenceWarning")

CENTRES = torch.tensor([-7.5, -2.5, 2.5, 7.5])
Y = (CENTRES[:, None] + torch.special.ndtri((torch.arange(20) + 0.5) / 20)).flatten()


def mixture(means, sds=1.0, shares=1.0):
    means, sds, shares = (part[..., None] for part in map(torch.as_tensor, (means, sds, shares)))
    scores = (shares / sds).log() - ((Y - means) / sds).square() / 2
    return means.square().sum((1, 2)) / 200 - scores.logsumexp(1).sum(1)


def test_a_mixture_stops_early_and_the_advice_works():
    init = 4 * torch.randn(100, 4)
    with pytest.warns(bs.ConvergenceWarning, match="4 components in x swap labels.*Give x .*ordered"):
        stopped = bs.sample(mixture, init)
    assert not stopped.converged and stopped.gradient_evaluations < 50_000
    ordered = bs.sample(mixture, init.sort().values, constraints=bs.constraints.ordered, draws=400)
    assert ordered.draws.mean(0).tolist() == pytest.approx(CENTRES.tolist(), abs=0.1)


def test_two_components_are_drawn_in_both_orders():
    means = bs.sample(mixture, 4 * torch.randn(100, 2)).draws
    assert float((means[:, 0] < means[:, 1]).float().mean()) == pytest.approx(0.5, abs=0.05)


def check(potential, points, constraints=None):
    """With 32 chains that stay close to these points."""
    density = Density(potential, points, constraints)
    x = density.start.double()
    check_labels(density, x[:, None] + 0.01 * torch.randn(32, 30, x.shape[1]), x, 8)


def components(shuffled=True):
    orders = torch.rand(32, 4).argsort() if shuffled else torch.arange(4).expand(32, 4)
    return (
        CENTRES[orders],
        torch.tensor([1.0, 1.1, 0.9, 1.2])[orders],
        torch.tensor([0.2, 0.3, 0.1, 0.4])[orders],
    )


def test_it_names_the_parameters_that_swap_and_no_other_of_their_length():
    def potential(p):
        return mixture(p["mean"], p["sd"], p["share"]) + (p["slopes"] - CENTRES).square().sum(1)

    means, sds, shares = components()
    points = {"share": shares, "slopes": torch.randn(32, 4), "mean": means, "sd": sds}
    with pytest.raises(FaultyPotentialError, match=r"in share, mean, sd swap.*Give mean "):
        check(potential, points, {"sd": bs.constraints.positive, "share": bs.constraints.simplex})


@pytest.mark.parametrize(
    "axis, named", [(1, r"x\[1\], x\[2\], \.\.\., x\[4\]"), (2, r"x\[1\], x\[3\], \.\.\., x\[7\]")]
)
def test_it_finds_the_components_in_a_flat_vector(axis, named):
    def potential(x):
        return x[:, 0] ** 2 + mixture(*x[:, 1:].unflatten(1, (2, 4) if axis == 1 else (4, 2)).unbind(axis))

    with pytest.raises(FaultyPotentialError, match=f"Make {named} one parameter"):
        check(potential, torch.cat([torch.randn(32, 1), torch.stack(components()[:2], axis).flatten(1)], 1))


def test_it_finds_components_that_index_both_axes_of_a_matrix():
    def potential(p):
        return mixture(p["mean"]) + (p["links"] - p["mean"][:, None] + p["mean"][..., None]).square().sum(
            (1, 2)
        )

    means = components()[0]
    with pytest.raises(FaultyPotentialError, match=r"in links, mean swap.*Give mean "):
        check(potential, {"links": means[:, None] - means[..., None], "mean": means})


@pytest.mark.parametrize(
    "potential, shuffled",
    [
        (lambda x: mixture(x) + 0.01 * x[:, 0], True),
        (lambda x: x.square().sum(1) / 50, True),
        (mixture, False),
    ],
    ids=["a prior that tells them apart", "slow chains and no barrier", "started in one copy"],
)
def test_what_lacks_one_condition_runs_on(potential, shuffled):
    with pytest.raises(FaultyPotentialError):
        check(mixture, components()[0])
    check(potential, components(shuffled)[0])


def test_chains_that_swap_labels_run_on():
    x = torch.stack([components()[0] for _ in range(30)], 1).double()
    density = Density(mixture, x[:, 0], None)
    check_labels(density, x, x[:, 0], 8)
    with pytest.raises(FaultyPotentialError):
        check_labels(density, x[:, :1].expand_as(x), x[:, 0], 8)

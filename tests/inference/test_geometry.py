"""The learnt coordinates: their calculus against autograd, and their fits against exact answers."""

import pytest
import torch

from bayes_svgd.inference.geometry import noncentring, noncentring_fused
from bayes_svgd.inference.geometry.chart import Chart
from bayes_svgd.inference.geometry.chart_fit import fit_chart
from bayes_svgd.inference.geometry.metric import Metric, fit_metric
from bayes_svgd.inference.geometry.noncentring import FEW_ROWS, NonCentring


def normals(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def gradients_of(potential, x):
    return torch.func.grad(lambda rows: potential(rows).sum())(x)


def test_the_metric_of_a_gaussian_is_exact_from_points_of_another_shape():
    root = normals(6, 6) * torch.logspace(-3, 3, 6)[:, None]
    precision = (root @ root.T).inverse()
    x = (5 + normals(3000, 6) @ normals(6, 6)) @ root.T
    metric = fit_metric(x, x @ precision)
    factor = metric.forward(torch.eye(6, dtype=torch.float64)) - metric.centre
    assert torch.linalg.eigvalsh(factor @ precision @ factor.T).tolist() == pytest.approx([1] * 6, abs=0.05)


def test_fewer_points_than_coordinates_find_a_narrow_direction():
    axis = torch.nn.functional.normalize(normals(500), dim=0)
    z = normals(60, 500)
    x = z - 0.99 * (z @ axis)[:, None] * axis
    metric = fit_metric(x, x + 9999 * (x @ axis)[:, None] * axis)
    assert (100 * metric.pull(axis[None]).norm()) < 15  # 100 without a metric


@pytest.mark.parametrize("d, count", [(5, 0), (5, 2), (80, 3), (80, 60)])
def test_every_form_of_a_metric_is_its_matrix(d, count):
    axes, stretch, scale = torch.linalg.qr(normals(d, count)).Q, normals(count).exp(), normals(d).exp()
    metric, z = Metric(normals(d), scale, axes, stretch), normals(4, d)
    matrix = scale[:, None] * (torch.eye(d) + axes @ (stretch - 1).diag() @ axes.T)
    torch.testing.assert_close(metric.forward(z), metric.centre + z @ matrix.T)
    torch.testing.assert_close(metric.pull(z), z @ matrix)
    torch.testing.assert_close(metric.inverse(metric.forward(z)), z)


def small_layer(squares):
    parents = torch.tensor([[0, 3], [3, 3], [0, 8 if squares else 3]])
    coefficients = normals(3, 4, 2) / 2, normals(3, 4, 1), 1 + normals(3, 1), normals(3, 1)
    return NonCentring(torch.tensor([4, 1, 2]), parents, *coefficients, normals(5, 1) if squares else None)


@pytest.mark.filterwarnings("error:The fused CPU path")
@pytest.mark.parametrize("rows", [7, FEW_ROWS + 1], ids=["fused", "torch"])
@pytest.mark.parametrize("squares", [False, True])
def test_a_layers_volume_gradient_and_inverse_are_autograds(squares, rows):
    layer, y, weights = small_layer(squares), normals(rows, 5), normals(5)
    x, log_volume, pull = layer.forward(y)
    torch.testing.assert_close(layer.inverse(x), y)

    step = 1e-6 * torch.eye(5, dtype=torch.float64)
    ahead, behind = ([layer.forward(y + sign * move) for move in step] for sign in (1, -1))
    jacobians = torch.stack([a[0] - b[0] for a, b in zip(ahead, behind, strict=True)], 2) / 2e-6
    volume_slopes = torch.stack([a[1] - b[1] for a, b in zip(ahead, behind, strict=True)], 1) / 2e-6
    torch.testing.assert_close(log_volume, jacobians.slogdet().logabsdet, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(
        pull(weights.expand(rows, 5)), weights @ jacobians - volume_slopes, rtol=1e-5, atol=1e-5
    )


def test_the_fused_layer_equals_torchs_far_down_a_neck_and_keeps_nan_to_its_row():
    weights = normals(300, 4, 1)
    weights[:, 0] = 1
    others = normals(300, 4, 1), torch.full((300, 1), 1e3).double(), normals(300, 1), None
    layer = NonCentring(torch.arange(1, 301), torch.zeros(300, 1).long(), weights, *others)
    y, gradients = normals(2, FEW_ROWS + 1, 301)
    y[:6, 0] = torch.tensor([-2000, -40, 40, 500, 2000, torch.nan])
    (*ours, our_pull), (*theirs, their_pull) = layer.forward(y[:9]), layer.forward(y)
    for few, many in zip([*ours, our_pull(gradients[:9])], [*theirs, their_pull(gradients)], strict=True):
        torch.testing.assert_close(few, many[:9], equal_nan=True)
    assert ours[1].isfinite().tolist() == [row != 5 for row in range(9)]


def test_a_layer_refuses_points_of_another_width():
    with pytest.raises(IndexError, match="4 coordinates"):
        small_layer(False).forward(normals(3, 4))


def test_a_layer_runs_in_torch_if_numba_fails(monkeypatch):
    layer, y = small_layer(True), normals(FEW_ROWS + 1, 5)
    monkeypatch.setattr(noncentring_fused, "_forward", None)
    monkeypatch.setattr(noncentring, "_load_fused", noncentring._load_fused.__wrapped__)
    with pytest.warns(UserWarning, match="could not be compiled"):
        torch.testing.assert_close(layer.forward(y[:3])[0], layer.forward(y)[0][:3])


def hierarchy(centred):
    """Draws of (mu, log tau) from their marginal on a fine grid, then of 12 normal effects given them."""
    sds = torch.linspace(0.5, 2, 12, dtype=torch.float64)
    y = torch.tensor([0.6, -0.9, 1.4, 0.1, -0.3, 2.2, -1.8, 0.4, 1.1, -2.5, 0.2, 1.9], dtype=torch.float64)

    def potential(x):
        mu, log_tau, own = x[:, :1], x[:, 1:2], x[:, 2:]
        effects = own if centred else mu + log_tau.exp() * own
        group = ((effects - mu) / log_tau.exp()).square() / 2 + centred * log_tau
        return (group + ((y - effects) / sds).square() / 2).sum(1) + x[:, :2].square().sum(1) / 2

    grid = torch.cartesian_prod(*[torch.linspace(-5, 5, 500, dtype=torch.float64)] * 2)
    variances = sds**2 + (2 * grid[:, 1:]).exp()
    energies = ((y - grid[:, :1]) ** 2 / variances + variances.log()).sum(1) + grid.square().sum(1)
    top = grid[torch.multinomial((-energies / 2).softmax(0), 1600, replacement=True)]
    mu, tau = top[:, :1], top[:, 1:].exp()
    precision = sds**-2 + tau**-2
    effects = (y / sds**2 + mu / tau**2) / precision + normals(1600, 12) / precision.sqrt()
    return torch.cat([top, effects if centred else (effects - mu) / tau], 1), potential


def banana():
    z = normals(1600, 2)
    x = torch.stack([z[:, 0], z[:, 0] ** 2 + 0.1 * z[:, 1]], 1)
    return x, lambda x: x[:, 0] ** 2 / 2 + 50 * (x[:, 1] - x[:, 0] ** 2) ** 2


@pytest.mark.parametrize("case", [lambda: hierarchy(True), lambda: hierarchy(False), banana])
def test_a_chart_straightens_what_no_metric_can(case):
    x, potential = case()
    gradients = gradients_of(potential, x)
    chart = fit_chart(x.view(32, 50, -1), gradients.view(32, 50, -1))
    metric = fit_metric(x, gradients)
    assert chart.misfit(x, gradients) < Chart(metric).misfit(x, gradients) / 4


def test_a_gaussian_gets_no_layer():
    x = normals(32, 50, 20)
    assert fit_chart(x, x).layers == ()

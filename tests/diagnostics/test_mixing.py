"""R-hat and the effective sample sizes, against ArviZ and against closed forms."""

import numpy as np
import pytest
import torch

from bayes_svgd.diagnostics.mixing import mixing, monte_carlo_errors

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def autoregressions(chains, length, correlations):
    correlations = torch.tensor(correlations, dtype=torch.float64)
    draws = torch.randn(chains, length, len(correlations), dtype=torch.float64)
    for step in range(1, length):
        draws[:, step] = correlations * draws[:, step - 1] + (1 - correlations**2).sqrt() * draws[:, step]
    return draws


@pytest.mark.parametrize("chains, length", [(4, 300), (32, 41), (32, 8), (2, 9), (7, 64)])
@pytest.mark.parametrize("fault", [None, "ties", "stuck", "drift", "wide", "heavy"])
def test_all_three_equal_arvizs(chains, length, fault):
    arviz = pytest.importorskip("arviz")
    draws = autoregressions(chains, length, [-0.6, 0.0, 0.5, 0.9, 0.995])
    if fault == "ties":
        draws[:, 1::2] = draws[:, : length - 1 : 2]
    elif fault == "stuck":
        draws[0] = draws[0, 0]
    elif fault == "drift":
        draws += torch.linspace(0, 2, length)[:, None]
    elif fault == "wide":
        draws[0] *= 5
    elif fault == "heavy":
        draws = (3 * draws).exp()
    expected = [
        [
            arviz.ess(column, method="bulk"),
            arviz.ess(column, method="tail", prob=(0.05, 0.95)),
            arviz.rhat(column),
        ]
        for column in draws.permute(2, 0, 1).numpy()
    ]
    # Where a quantile falls on a tie, ArviZ's interpolation can round to either side of it.
    figures = [0, 2] if fault in ("ties", "stuck") else [0, 1, 2]
    np.testing.assert_allclose(
        torch.stack(mixing(draws), 1)[:, figures], np.array(expected)[:, figures], rtol=1e-8
    )


def test_the_ess_of_an_autoregression_is_its_closed_form():
    bulk, _, r_hat = mixing(autoregressions(32, 2000, [0.0, 0.5, 0.8]))
    assert (bulk / 64_000).tolist() == pytest.approx([1, 1 / 3, 1 / 9], rel=0.15)
    assert r_hat.max() < 1.01


def test_constants_and_short_chains_have_no_figures():
    assert torch.stack(mixing(torch.ones(4, 50, 1))).isnan().all()
    assert torch.stack(mixing(torch.randn(4, 3, 2))).isnan().all()


def test_a_tail_that_only_the_unused_middle_draws_reach_is_arvizs():
    arviz = pytest.importorskip("arviz")
    draws = autoregressions(2, 9, [-0.9] * 20)
    draws[0, 4] = -100
    expected = [
        arviz.ess(column, method="tail", prob=(0.05, 0.95)) for column in draws.permute(2, 0, 1).numpy()
    ]
    np.testing.assert_allclose(mixing(draws).ess_tail, expected, rtol=1e-8)


@pytest.mark.parametrize("correlation", [-0.6, 0.8])
def test_the_monte_carlo_errors_are_the_spread_over_repeated_runs(correlation):
    runs = (autoregressions(8, 200, [correlation] * 400) / 3).exp()
    spreads = [float(figure.std()) for figure in (runs.mean((0, 1)), runs.std((0, 1)))]
    assert monte_carlo_errors(runs).mean(1).tolist() == pytest.approx(spreads, rel=0.15)
    assert np.isnan(monte_carlo_errors(runs[:, :3])).all()

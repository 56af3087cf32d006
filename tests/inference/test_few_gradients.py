"""`sample` tries K gradients a step first, and falls back on the full step."""

import pytest
import torch

import bayes_svgd as bs
from bayes_svgd.inference.svgd import few_gradients, stopping


def log_gamma(x):
    """Each exp(x - 3) is Gamma(8, 1)."""
    return ((x - 3).exp() - 8 * x).sum(1)


def by_the_full_step(monkeypatch, potential, init):
    monkeypatch.setattr(stopping, "try_few_gradients", lambda *_, **__: False)
    return bs.sample(potential, init, verify=False)


def test_svgd_alone_gives_the_same_posterior_for_under_half_the_gradients(monkeypatch):
    init = torch.randn(100, 4, dtype=torch.float64)
    few, full = bs.sample(log_gamma, init, verify=False), by_the_full_step(monkeypatch, log_gamma, init)
    assert few.converged
    assert few.gradient_evaluations < full.gradient_evaluations / 2
    for moment in (torch.mean, torch.std):
        torch.testing.assert_close(moment(few.particles, 0), moment(full.particles, 0), rtol=0, atol=0.01)


@pytest.mark.parametrize("trouble", ["slowness", "a failed solve"])
def test_a_try_that_fails_leaves_no_trace_but_its_cost(monkeypatch, trouble):
    init, batches = torch.randn(60, 2, dtype=torch.float64), []

    def potential(x):
        batches.append(len(x))
        fails = trouble == "a failed solve" and len(x) == 10 and batches.count(10) == 3
        return log_gamma(x) + (torch.inf if fails else 0)

    if trouble == "slowness":
        monkeypatch.setattr(few_gradients, "MOST_STEPS", 1)
    tried, full = bs.sample(potential, init, verify=False), by_the_full_step(monkeypatch, log_gamma, init)
    assert torch.equal(tried.particles, full.particles)
    assert tried.history == full.history
    assert 0 < tried.gradient_evaluations - full.gradient_evaluations <= 60


def test_a_spent_budget_keeps_the_work_and_blames_nothing_else():
    with pytest.warns(bs.ConvergenceWarning, match=r"with a higher max_gradients=\.$"):
        posterior = bs.sample(log_gamma, torch.randn(100, 4), verify=False, max_gradients=450)
    assert posterior.particles.mean() > 3

"""The estimators with hidden layers: their noise, their verdict, and what they store."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import bayes_svgd as bs
from bayes_svgd._core.archive import load_archive
from bayes_svgd.estimators.agreement import disagreement
from bayes_svgd.estimators.plan import network_plan, network_prior_sd
from bayes_svgd.estimators.storage import from_state
from bayes_svgd.gradients.objective import Objective
from bayes_svgd.training.checkpoint import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore:y is never negative")
SHORT = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:The run began under"
)


def fan(rows, seed=0):
    """Noise that grows tenfold from left to right."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (rows, 1))
    return x, np.abs(x[:, 0]) + rng.normal(size=rows) * 0.1 * 10 ** (x[:, 0] / 2)


def test_a_noise_per_row_follows_the_true_one():
    seed = torch.initial_seed()
    estimator = bs.SVGDRegressor(16, noise_per_row=True, max_iter=1500, random_state=seed).fit(
        *fan(1000, seed)
    )
    assert estimator.converged_ is True
    places = np.array([[-0.7], [0.0], [0.7]])
    mean, sd = estimator.predict(places, return_std=True)
    np.testing.assert_allclose(sd, 0.1 * 10 ** (places[:, 0] / 2), rtol=0.25)
    x, y = fan(2000, seed + 100)
    assert stats.kstest(estimator.predict_cdf(x, y), "uniform").statistic < 0.07
    lower, upper = estimator.predict_interval(places)
    np.testing.assert_allclose((upper - lower) / 2, 1.645 * sd, rtol=0.03)
    np.testing.assert_allclose((upper + lower) / 2, mean, atol=0.01)
    density = stats.norm.logpdf(mean, mean, sd)
    np.testing.assert_allclose(estimator.log_likelihood(places, mean), density, atol=0.05)


@pytest.mark.parametrize("options", [{}, {"hidden_layer_sizes": 3, "family": "student"}])
def test_a_noise_per_row_needs_a_network_with_normal_noise(options):
    with pytest.raises(ValueError, match="noise_per_row needs a network"):
        bs.SVGDRegressor(noise_per_row=True, **options).fit(*fan(20))


@pytest.mark.parametrize(
    "offsets, fault",
    [
        ([[0, 0.1], [0.1, 0]], None),
        ([[0, 0], [0.5, 0.5]], "earlier and the later"),
        ([[0, 0.5], [0, 0.5]], "halves of the particles"),
    ],
)
def test_the_verdict_compares_predictions_over_time_and_between_particles(offsets, fault):
    """Each entry is a network's constant output, in sds of the noise; snapshots are rows."""
    model = bs.ParticleModule(nn.Linear(1, 1), 2, likelihood=bs.GaussianLikelihood(1.0))
    for row in offsets:
        model.module.bias.data = torch.tensor(row).float()[:, None]
        model.collect()
    found = disagreement(model, torch.zeros(500, 1), torch.randn(500), None)
    assert found is None if fault is None else fault in found


def test_a_run_too_short_to_judge_warns():
    with pytest.warns(bs.ConvergenceWarning, match="Raise max_iter"):
        assert bs.SVGDRegressor(3, max_iter=40).fit(*fan(20)).converged_ is False


def test_networks_that_hardly_move_have_not_converged():
    with pytest.warns(bs.ConvergenceWarning, match="Leave out learning_rate"):
        assert bs.SVGDRegressor(3, max_iter=810, learning_rate=1e-3).fit(*fan(20)).converged_ is False


@pytest.mark.parametrize("widths", [(50,), (200,), (64, 64), (30, 100, 30)])
def test_the_prior_lets_the_output_vary_alike_at_any_width_and_depth(widths):
    sd, values = network_prior_sd(widths), torch.ones(2000, 1, 1)
    for width in widths:
        values = (values @ (sd * torch.randn(2000, values.shape[2], width))).relu()
    assert sd * values.square().sum(2).mean().sqrt().item() == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("rows", [1, 300, 2049, 100_000, 10**7])
def test_a_step_reads_a_bounded_number_of_rows_and_an_epoch_nearly_all(rows):
    size = network_plan(bs.SVGDRegressor(50), 500, rows).later_size
    assert min(rows, 3000) <= size <= 6000 and rows % size < max(2, rows / 1000)


@pytest.mark.parametrize(
    "rows, is_compiled, steps",
    [(300, True, 20_000), (2000, True, 10_000), (10**5, True, 16_000), (300, False, 6000)],
)
def test_a_run_is_longer_where_its_steps_are_cheap(rows, is_compiled, steps):
    assert network_plan(bs.SVGDRegressor(50), 500, rows, is_compiled).steps == steps


@SHORT
def test_a_large_problem_starts_on_small_batches(monkeypatch):
    backward, sizes = Objective.backward, []
    monkeypatch.setattr(Objective, "feed", lambda *_: None)
    monkeypatch.setattr(Objective, "backward", lambda self, b: sizes.append(len(b[0])) or backward(self, b))
    bs.SVGDRegressor(50, max_iter=30, random_state=0).fit(*fan(16_000))
    assert sizes == [256] * 20 + [8000] * 10


@SHORT
def test_a_noise_per_row_is_shared_until_the_last_300_steps_of_svgd(monkeypatch):
    backward, is_shared = Objective.backward, []

    def watched(self, batch):
        noise = self.target(batch[0])[..., 1]
        is_shared.append(bool((noise == noise[:, :1]).all()))
        return backward(self, batch)

    monkeypatch.setattr(Objective, "feed", lambda *_: None)
    monkeypatch.setattr(Objective, "backward", watched)
    bs.SVGDRegressor(50, noise_per_row=True, max_iter=480, batch_size=64).fit(*fan(16_000))
    assert is_shared == [True] * 20 + [False] * 460


@SHORT
def test_a_fit_stopped_in_every_stage_ends_as_the_unbroken_one(tmp_path, monkeypatch):
    x, y = fan(40)
    estimator, checkpoint = bs.SVGDRegressor(3, max_iter=60, batch_size=10, random_state=0), tmp_path / "c.pt"
    unbroken = estimator.fit(x, y).predict_interval(x)
    backward, calls = Objective.backward, []

    def watched(*arguments, **keywords):
        calls.append(None)
        if len(calls) in (10, 40, 45, 54, 55):
            signal.raise_signal(signal.SIGTERM)
        return backward(*arguments, **keywords)

    monkeypatch.setattr(Objective, "feed", lambda *_: None)
    monkeypatch.setattr(Objective, "backward", watched)
    for _ in range(5):
        with pytest.raises(KeyboardInterrupt):
            estimator.fit(x, y, checkpoint=Checkpoint(checkpoint))
    estimator.fit(x, y, checkpoint=Checkpoint(checkpoint))
    assert len(calls) == 60
    np.testing.assert_array_equal(estimator.predict_interval(x), unbroken)


@SHORT
def test_a_network_that_release_0_1_0_left_unfinished_resumes(tmp_path, capsys):
    shutil.copy(FIXTURES / "fit_checkpoint_network_v1.pt", tmp_path / "checkpoint.pt")
    estimator = bs.SVGDRegressor(4, max_iter=700, random_state=0)
    with pytest.warns(UserWarning, match="networks are kept, but the sampling starts again, at step 300"):
        estimator.fit(*fan(300), checkpoint=Checkpoint(tmp_path / "checkpoint.pt"))
    assert "Resuming from step 400" in capsys.readouterr().out
    assert estimator.score(*fan(300, 1)) > 0.65  # the true mean scores about 0.8


def test_a_version_3_estimator_loads_with_its_snapshots():
    estimator = from_state(load_archive(FIXTURES / "estimator_v3.pt"))
    expected = json.loads((FIXTURES / "estimator_v3_intervals.json").read_text())
    np.testing.assert_allclose(estimator.predict_interval(fan(4)[0]), expected, rtol=1e-6)
    assert estimator.model_.collected.num_particles > estimator.model_.num_particles

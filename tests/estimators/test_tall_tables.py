"""Linear fits of many rows, which run on a stand-in, against the same models' exact posteriors."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from bayes_svgd import SVGDClassifier, SVGDRegressor
from bayes_svgd.inference.monitor import Monitor
from bayes_svgd.training.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The run began under")
rng = np.random.default_rng(0)
X = rng.normal(size=(12_000, 2))
Y = X[:, 0] + rng.logistic(size=len(X)) > 0


def assert_logistic_posterior(fit):
    """So many rows make it normal, with the inverse of X' W X as its covariance."""
    design, weights = np.column_stack([X, np.ones(len(X))]), np.zeros(3)
    for _ in range(10):
        chances = 1 / (1 + np.exp(-design @ weights))
        covariance = np.linalg.inv(design.T * (chances * (1 - chances)) @ design)
        weights += covariance @ design.T @ (Y - chances)
    sds = np.sqrt(covariance.diagonal()[:2])
    assert (fit.sampler_, fit.converged_) == ("stand-in", True)
    assert np.abs((fit.coef_.ravel() - weights[:2]) / sds).max() < 0.15
    assert np.abs(fit.coef_table()["sd"].to_numpy()[1:] / sds - 1).max() < 0.15


def stop_at(monkeypatch, stage, count):
    report, stages = Monitor.__call__, []

    def watched(monitor, now, x):
        stages.append(now)
        if now == stage and stages.count(stage) == count:
            signal.raise_signal(signal.SIGTERM)
        report(monitor, now, x)

    monkeypatch.setattr(Monitor, "__call__", watched)
    return stages


def test_a_classifier_is_right_and_resumes_bit_for_bit(tmp_path, monkeypatch):
    unbroken, checkpoint = SVGDClassifier(random_state=0).fit(X, Y), Checkpoint(tmp_path / "checkpoint.pt")
    assert_logistic_posterior(unbroken)
    for stage, count in ("stand-in", 3), ("drawing", 20):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            stop_at(patch, stage, count)
            SVGDClassifier(random_state=0).fit(X, Y, checkpoint=checkpoint)
    resumed = SVGDClassifier(random_state=0).fit(X, Y, checkpoint=checkpoint)
    assert torch.equal(resumed.model_.theta, unbroken.model_.theta)


def test_a_stored_stand_in_of_version_1_goes_on(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parents[1] / "fixtures/fit_checkpoint_tall_v1.pt", tmp_path / "checkpoint.pt")
    stages = stop_at(monkeypatch, "never", 0)
    assert_logistic_posterior(
        SVGDClassifier(random_state=0).fit(X, Y, checkpoint=Checkpoint(tmp_path / "checkpoint.pt"))
    )
    assert stages.count("stand-in") < 10  # the search for the mode takes dozens


def test_counts_with_exposures_and_a_rare_category_match_the_fit_on_all_rows():
    draw = np.random.default_rng(1)
    kind = draw.choice(list("abcd"), len(X), p=[0.6, 0.35, 0.049, 0.001])
    table, exposure = pd.DataFrame({"x": X[:, 0], "kind": kind}), draw.uniform(0.5, 2, len(X))
    counts = draw.poisson(exposure * np.exp(0.3 * X[:, 0] + (kind == "b") - 3 * (kind == "d")))
    tall, plain = (
        SVGDRegressor(family="poisson", sampler=sampler, random_state=0).fit(table, counts, exposure=exposure)
        for sampler in ("auto", "whitened")
    )
    assert (tall.sampler_, plain.sampler_, tall.converged_) == ("stand-in", "whitened", True)
    found, right = tall.coef_table(), plain.coef_table()
    assert ((found["mean"] - right["mean"]) / right["sd"]).abs().max() < 0.3
    assert (found["sd"] / right["sd"] - 1).abs().max() < 0.3

"""`--sampler exact`, and linear fits of tall tables: right, resumable, and the same on two ranks."""

import json
import signal

import numpy as np
import pytest
import torch
from run_helpers import train, write_made_up_covertype
from test_torchrun import output_of, start

import bayes_svgd as bs
from bayes_svgd.datasets.covertype import load_covertype
from bayes_svgd.diagnostics.laplace import laplace_approximation
from bayes_svgd.inference.monitor import Monitor


def result_of(folder):
    return bs.Posterior.load(folder / "posterior.npz"), json.loads((folder / "metrics.json").read_text())


def assert_near_laplace(draws, path):
    """The ten measured columns are dense, so their posterior is normal."""
    rows = load_covertype(path, binary=True, seed=0, dtype=torch.float64).train
    mean, covariance = laplace_approximation(rows.inputs, rows.targets, 1.0, 0.01)
    sds = covariance.diagonal().sqrt()[:10]
    assert ((draws.mean(0)[:10] - mean[:10]) / sds).abs().max() < 0.25
    assert (draws.std(0)[:10] / sds - 1).abs().max() < 0.15


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = write_made_up_covertype(tmp_path_factory.mktemp("tall") / "covtype.data", rows=25_000)
    rows, rng = np.loadtxt(path, delimiter=","), np.random.default_rng(1)
    rows[:, -1] = 1 + (rng.logistic(rows[:, 0] / 500 - 1) > 0)
    np.savetxt(path, rows, fmt="%d", delimiter=",")
    return path


def test_a_stopped_run_goes_on_to_the_posterior(table, tmp_path, monkeypatch, capsys):
    report, stages = Monitor.__call__, []

    def watched(monitor, stage, x):
        stages.append(stage)
        if stages.count("drawing") == 20 and stage == "drawing":
            signal.raise_signal(signal.SIGTERM)
        report(monitor, stage, x)

    monkeypatch.setattr(Monitor, "__call__", watched)
    assert train("--data", table, "--sampler", "exact", "--out", tmp_path) == 130
    stopped_at = len(stages)
    assert train("--resume", "--out", tmp_path) == 0
    assert "warm-up" not in stages[stopped_at:]
    posterior, metrics = result_of(tmp_path)
    assert (posterior.method, metrics["converged"], metrics["draws"]) == (
        "stand-in",
        True,
        len(posterior.draws),
    )
    assert metrics["train_seconds"] > 0
    assert_near_laplace(posterior.draws, table)
    assert "not the posterior's" not in capsys.readouterr().out


@pytest.mark.slow
def test_two_ranks_share_the_rows(table, tmp_path):
    job = start("--data", table, "--sampler", "exact", "--out", tmp_path)
    printed = output_of(job)
    assert job.returncode == 0, printed
    posterior, metrics = result_of(tmp_path)
    assert (posterior.method, metrics["converged"]) == ("stand-in", True)
    assert_near_laplace(posterior.draws, table)


def test_the_default_sampler_points_to_the_exact_one(table, tmp_path, capsys):
    assert train("--data", table, "--steps", 2, "--evaluations", 1, "--out", tmp_path) == 0
    assert "--sampler exact" in capsys.readouterr().out

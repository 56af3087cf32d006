import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from run_helpers import results, train, write_made_up_covertype

import bayes_svgd as bs
from bayes_svgd.cli import main, report_errors
from bayes_svgd.cli.config import read_yaml
from bayes_svgd.cli.presets import build_preset_config
from bayes_svgd.diagnostics.laplace import laplace_approximation, logit_sd_ratio

CONFIGS = Path(__file__).parents[2] / "configs"


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_the_demo_runs_twice_in_a_row(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train"]) == main(["train"]) == 0
    first, second = sorted(Path("runs").iterdir())
    assert results(first) == results(second)
    assert metrics_of(first)["test_accuracy"] > 0.94
    assert metrics_of(first)["converged"]
    assert metrics_of(first)["spread_mean"] == pytest.approx(1, abs=0.03)
    assert (first / "learning_curve.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert "test_log_likelihood" in printed.out
    assert "step/s" in printed.err
    assert "warning" not in printed.err


def test_the_defaults_are_the_papers(tmp_path, capsys):
    assert main(["train", "--preset", "covertype", "--print-config"]) == 0
    (tmp_path / "printed.yaml").write_text(capsys.readouterr().out)
    config = build_preset_config(read_yaml(tmp_path / "printed.yaml"))
    assert (config.sampler, config.particles, config.sources) == ("gb", 100, 40)
    assert (config.kernel, config.bandwidth, config.step_rule) == ("laplace", 1, "adagrad_momentum")
    assert (config.minibatch, config.steps) == (100, 6000)
    assert config == build_preset_config(read_yaml(CONFIGS / "covertype.yaml"))


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("covertype*.yaml")), ids=lambda path: path.stem)
def test_every_config_file_trains(tmp_path, path):
    data = write_made_up_covertype(tmp_path / "made-up.csv")
    flags = ["--steps", 3, "--evaluations", 1, "--particles", 60]
    assert train("--config", path, "--data", data, *flags, "--out", tmp_path / "run") == 0
    assert metrics_of(tmp_path / "run")["steps"] == 3


@pytest.mark.parametrize(("sampler", "sources"), [("svgd", 20), ("gb", 4), ("vp", 4)])
def test_metrics_describe_the_saved_particles(tmp_path, sampler, sources):
    from bayes_svgd.datasets.breast_cancer import load_breast_cancer

    flags = ["--sampler", sampler, "--particles", 20, "--sources", 4, "--steps", 10, "--evaluations", 2]
    assert train(*flags, "--seed", 3, "--out", tmp_path) == 0
    theta, test = torch.load(tmp_path / "particles.pt"), load_breast_cancer(seed=3).test
    positive = torch.sigmoid(test.inputs @ theta[:, :-2].T + theta[:, -2]).mean(1)
    correct = torch.where(test.targets == 1, positive, 1 - positive)
    metrics = metrics_of(tmp_path)
    assert theta.shape == (20, 32)
    assert metrics["test_accuracy"] == pytest.approx((correct > 0.5).double().mean().item())
    assert metrics["test_log_likelihood"] == pytest.approx(correct.log().mean().item(), abs=1e-5)
    assert metrics["gradient_evaluations"] == 10 * sources


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trian", "Unknown command 'trian'"),
        ("train --partciles 5", "Did you mean --particles"),
        ("train --config typo.yaml", "Unknown setting 'step'. Did you mean steps"),
        ("train --preset iris", "one of breast-cancer, covertype"),
        ("train --steps many", "whole number, got 'many'"),
        ("train --sampler gb --particles 5 --sources 6", r"sources \(6\) cannot exceed"),
        ("train --particles 20", "particles"),
        ("train --classes 7", "two classes"),
        ("train --device abacus", "Cannot use device 'abacus'"),
        ("train --device meta", "Cannot use device 'meta'"),
        ("train --sampler vp --parallel particles", "Only svgd and gb"),
        ("train --preset covertype --data absent.gz", "absent.gz"),
        ("train --out typo.yaml", "is a file"),
        ("train --resume", "need --out"),
        ("train --resume --out absent", "no run to resume"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(tmp_path, monkeypatch, capsys, line, message):
    monkeypatch.chdir(tmp_path)
    Path("typo.yaml").write_text("step: 5")
    assert main(line.split()) == 2
    (printed,) = capsys.readouterr().err.splitlines()
    assert re.match(f"error: .*{message}", printed)
    assert [path.name for path in tmp_path.iterdir()] == ["typo.yaml"]


def test_a_diverging_run_gets_one_line(tmp_path, capsys):
    assert train("--sampler", "gb", "--step-rule", "sgd", "--lr", 1e6, "--out", tmp_path) == 2
    assert capsys.readouterr().err.splitlines()[-1].startswith("error: ")
    assert not (tmp_path / "metrics.json").exists()


def test_idle_settings_and_an_unconverged_run_are_warned_of(tmp_path, capsys):
    assert train("--kernel", "rbf", "--steps", 2, "--out", tmp_path) == 0
    idle, unconverged = capsys.readouterr().err.splitlines()
    assert idle == "warning: The whitened sampler does not use kernel."
    assert "had not converged after 2 steps" in unconverged


def test_a_bug_keeps_its_traceback():
    with pytest.raises(KeyError):
        report_errors(lambda: {}["bug"])


def test_help_covers_both_tasks(capsys):
    assert main([]) == main(["train", "--help"]) == 0
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("predict RUN", "--target", "--sources", "--resume"))


def test_the_laplace_approximation_is_the_mode_and_curvature_of_the_model():
    inputs = torch.randn(300, 3, dtype=torch.float64)
    labels = torch.bernoulli(torch.sigmoid(inputs[:, 0] - 0.5))
    mean, covariance = laplace_approximation(inputs, labels, 1.0, 0.01)
    model = bs.BayesianLogisticRegression(3, 1, 300).double()

    def potential(theta):
        return torch.func.functional_call(model, {"theta": theta[None]}, inputs, {"targets": labels})[0]

    mode = torch.cat([mean, (3 / (0.01 + mean @ mean / 2)).log()[None]])
    assert torch.func.grad(potential)(mode).abs().max() < 1e-3
    torch.testing.assert_close(
        covariance, torch.func.hessian(potential)(mode).inverse()[:4, :4], rtol=1e-4, atol=1e-7
    )
    draws = np.random.default_rng(0).multivariate_normal(mean.numpy(), 4 * covariance.numpy(), 20_000)
    assert logit_sd_ratio(torch.from_numpy(draws), covariance, inputs) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("sampler", ["gb", "svgd"])
@pytest.mark.slow
def test_covertype_reaches_its_targets(data_dir, tmp_path, sampler):
    data = data_dir / "covertype/covtype.data.gz"
    assert train("--data", data, "--sampler", sampler, "--evaluations", 1, "--out", tmp_path) == 0
    assert metrics_of(tmp_path)["test_accuracy"] >= 0.75
    assert metrics_of(tmp_path)["test_log_likelihood"] >= -0.525
    assert metrics_of(tmp_path)["spread_widest"] > 10


@pytest.mark.slow
def test_whitened_covertype_has_the_laplace_spread(data_dir, tmp_path):
    data = data_dir / "covertype/covtype.data.gz"
    assert train("--data", data, "--sampler", "whitened", "--evaluations", 1, "--out", tmp_path) == 0
    assert metrics_of(tmp_path)["test_log_likelihood"] >= -0.516
    assert metrics_of(tmp_path)["logit_sd_ratio"] == pytest.approx(1, abs=0.1)

"""The defaults of sample() against reference draws and exact answers, and the script that tabulates them."""

import json

import calibrate
import compare_posteriors
import numpy as np
import pytest
import race_nuts
import torch
from posteriors import EASY, HARD, MODELS
from posteriors.contestants import CONTESTANTS, Result, run_sample, standard_start
from posteriors.model import Arrays
from posteriors.references import PUBLISHED, errors, published, reference
from posteriors.shapes import SHAPES
from scipy import stats

import bayes_svgd as bs


def sampled(model, particles=100, dtype=torch.float32, **options):
    posterior = run_sample(model, standard_start(model, particles, dtype), **options)
    assert posterior.converged
    return posterior


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", PUBLISHED)
def test_posteriordb_references(data_dir, name, dtype):
    model, truth = EASY[name](data_dir, Arrays(torch, dtype)), published(name, data_dir)
    posterior = sampled(model, dtype=dtype)
    assert max(errors(model.table(posterior.draws), truth)) < 0.1
    assert max(errors(model.table(posterior.particles), truth)) < (0.2 if "schools" in name else 0.1)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_hard_posteriors(data_dir, name):
    model = HARD[name](data_dir, Arrays(torch, torch.float64))
    table = model.table(sampled(model, dtype=torch.float64).draws)
    truth = reference(name, data_dir)
    mean_error, _, tail_error = errors(table, truth)
    assert mean_error < 0.15
    assert tail_error < 0.3
    # An sd from N effective draws is off by sqrt((kurtosis + 2) / 4 N), and the kurtosis passes 100 here. The
    # references have at least 700 effective draws, and ours 1,000.
    noise = np.sqrt((stats.kurtosis(table) + 2) / 4 * (1 / 700 + 1 / 1000))
    assert (np.abs(table.std(0) / truth["sd"] - 1) < np.maximum(0.15, 3 * noise)).all()


def test_raw_earnings_match_the_closed_form(data_dir):
    data = json.loads((data_dir / "posteriordb/data/earnings.json").read_text())
    height, male = np.array(data["height"]), np.array(data["male"])
    design = np.column_stack([np.ones_like(height), height, male, height * male]).astype(float)
    mean, (squares,), *_ = np.linalg.lstsq(design, data["earn"])
    # Under flat priors the coefficients are Student-t, with rows - 5 degrees of freedom.
    sd = np.sqrt(squares / (len(design) - 7) * np.diag(np.linalg.inv(design.T @ design)))
    model = MODELS["earnings"](data_dir, Arrays(torch, torch.float32))
    table = model.table(sampled(model, draws=8000).draws)
    assert np.abs((table[:, :4].mean(0) - mean) / sd).max() < 0.05
    assert np.abs(table[:, :4].std(0) / sd - 1).max() < 0.05


def test_the_garch_scan_equals_the_recursion(data_dir):
    y = json.loads((data_dir / "posteriordb/data/garch.json").read_text())["y"]
    point = {"mu": 5.0, "alpha0": 1.5, "alpha1": 0.2, "share": 0.99}
    variance, expected = 0.25, -np.log(0.8)
    for value in y:
        expected += ((value - 5) ** 2 / variance + np.log(variance)) / 2
        variance = 1.5 + 0.2 * (value - 5) ** 2 + 0.99 * 0.8 * variance
    arrays = Arrays(torch, torch.float64)
    found = MODELS["garch"](data_dir, arrays).potential(
        {name: arrays([value]) for name, value in point.items()}
    )
    assert found.item() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["gamma", "banana", "two_modes"])
def test_non_gaussian_shapes_are_as_close_as_typical_exact_draws(name):
    shape = SHAPES[name]
    posterior = sampled(shape.model)
    assert shape.score(shape.model.table(posterior.particles))[0] < stats.kstwo(100).median()
    assert shape.score(shape.model.table(posterior.draws))[0] < stats.kstwo(2000).isf(1e-4)


def test_a_log_normal_gets_its_far_tail():
    shape = SHAPES["log_normal"]
    assert shape.score(shape.model.table(sampled(shape.model).draws)) == pytest.approx([0.99], abs=0.007)


@pytest.mark.parametrize("verify", [True, False])
def test_five_hundred_dimensions_with_fifty_particles(verify):
    shape = SHAPES["gaussian_500"]
    assert shape.score(shape.model.table(sampled(shape.model, 50, verify=verify).draws)) == pytest.approx(
        [1, 1], abs=0.1
    )


def test_the_script_keeps_finished_runs(tmp_path, monkeypatch):
    arguments = ["--out", str(tmp_path), "--targets", "gamma", "--methods", "sample", "--seeds", "1"]
    compare_posteriors.main(arguments)
    table = (tmp_path / "tables.md").read_text()
    assert "| gamma | largest CDF error | 0.0" in table
    monkeypatch.setitem(CONTESTANTS, "sample", lambda model, init: Result(init, False))
    compare_posteriors.main(arguments)
    assert (tmp_path / "tables.md").read_text() == table
    compare_posteriors.main([*arguments, "--redo", "sample"])
    assert "1 of 1 warned" in (tmp_path / "tables.md").read_text()


@pytest.mark.parametrize("name", ["pyro_svgd", "chains_alone"])
def test_the_other_contestants_are_given_the_right_target(name, monkeypatch):
    pytest.importorskip("pyro")
    monkeypatch.setattr("posteriors.contestants.STEPS", 100)
    model = SHAPES["gamma"].model
    rows = CONTESTANTS[name](model, standard_start(model, 50, torch.float64)).rows
    assert rows["x"].mean().item() == pytest.approx(3, abs=0.6)  # 2 without the Jacobian


@pytest.mark.slow
def test_both_racers_reach_the_goal(data_dir, tmp_path):
    pytest.importorskip("numpyro")
    race_nuts.main(["--data", str(data_dir), "--out", str(tmp_path), "--targets", "gp_regr", "--seeds", "1"])
    runs = json.loads((tmp_path / "runs.json").read_text())["runs"].values()
    assert [run["ess"][0] >= 400 for run in runs] == [True, True]


@pytest.mark.slow
def test_calibration_passes_right_fits_and_fails_shifted_ones(tmp_path, monkeypatch, capsys):
    def least_p_value(folder):
        calibrate.main(["--out", str(tmp_path / folder), "--replicates", "8"])
        rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if " of 8 " in line]
        return min(float(cell) for row in rows for cell in row[4:-1])

    def shifted(potential, init, data, constraints):
        return [bs.Posterior({name: rows + 3 for name, rows in init.items()}, True)] * len(data)

    assert least_p_value("right") > 1e-4
    monkeypatch.setattr(bs, "sample_many", shifted)
    assert least_p_value("wrong") < 1e-4


@pytest.mark.parametrize(
    "arguments, message", [(["--targets", "kidik"], "no target 'kidik'"), ([], "--data must be a folder")]
)
def test_the_script_refuses_bad_flags(arguments, message):
    with pytest.raises(ValueError, match=message):
        compare_posteriors.main(arguments)

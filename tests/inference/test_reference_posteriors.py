"""The defaults of sample() against reference draws and exact answers, and the script that tabulates them."""

import json

import compare_posteriors
import numpy as np
import pytest
import torch
from posteriors.contestants import CONTESTANTS, default_sample, standard_start
from posteriors.models import MODELS, Arrays
from posteriors.references import PUBLISHED, reference
from posteriors.shapes import SHAPES
from scipy import stats


def sampled_table(model, particles, dtype, seed):
    torch.manual_seed(seed)
    result, converged = default_sample(model, standard_start(model, particles, dtype))
    assert converged
    return model.table(result)


@pytest.mark.parametrize("dtype, seed", [(torch.float32, 0), (torch.float64, 1)])
@pytest.mark.parametrize("name", list(PUBLISHED)[:6])
def test_posteriordb_references(data_dir, name, dtype, seed):
    table = sampled_table(MODELS[name](data_dir, Arrays(torch, dtype)), 100, dtype, seed)
    truth, tolerance = reference(name, data_dir), 0.2 if name == "eight_schools" else 0.1
    assert np.abs((table.mean(0) - truth["mean"]) / truth["sd"]).max() < tolerance
    assert np.abs(table.std(0, ddof=1) / truth["sd"] - 1).max() < tolerance


def test_raw_earnings_match_the_closed_form(data_dir):
    data = json.loads((data_dir / "posteriordb/data/earnings.json").read_text())
    height, male = np.array(data["height"]), np.array(data["male"])
    design = np.column_stack([np.ones_like(height), height, male, height * male]).astype(float)
    mean, (squares,), *_ = np.linalg.lstsq(design, data["earn"])
    # Under flat priors the coefficients are Student-t, with rows - 5 degrees of freedom.
    sd = np.sqrt(squares / (len(design) - 7) * np.diag(np.linalg.inv(design.T @ design)))
    table = sampled_table(MODELS["earnings"](data_dir, Arrays(torch, torch.float32)), 100, torch.float32, 0)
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
    (gap,) = shape.score(sampled_table(shape.model, shape.particles, torch.float32, 0))
    assert gap < stats.kstwo(100).median()


def test_five_hundred_dimensions_with_fifty_particles():
    shape = SHAPES["gaussian_500"]
    assert shape.score(sampled_table(shape.model, 50, torch.float32, 0)) == pytest.approx([1, 1], abs=0.1)


def test_the_script_keeps_finished_runs(tmp_path, monkeypatch):
    arguments = ["--out", str(tmp_path), "--targets", "gamma", "--methods", "sample", "--seeds", "1"]
    compare_posteriors.main(arguments)
    table = (tmp_path / "tables.md").read_text()
    assert "| gamma | largest CDF error | 0.0" in table
    monkeypatch.setitem(CONTESTANTS, "sample", lambda model, init: (init, False))
    compare_posteriors.main(arguments)
    assert (tmp_path / "tables.md").read_text() == table
    compare_posteriors.main([*arguments, "--redo", "sample"])
    assert "2 of 2 warned" in (tmp_path / "tables.md").read_text()


@pytest.mark.parametrize("name", ["pyro_svgd", "pyro_nuts"])
def test_the_peers_are_given_the_right_target(name, monkeypatch):
    pytest.importorskip("pyro")
    for setting, value in {"STEPS": 100, "NUTS_WARM_UP": 40, "NUTS_DRAWS": 150}.items():
        monkeypatch.setattr(f"posteriors.contestants.{setting}", value)
    model = SHAPES["gamma"].model
    result, _ = CONTESTANTS[name](model, standard_start(model, 50, torch.float64))
    assert result["x"].mean().item() == pytest.approx(3, abs=0.6)  # 2 without the Jacobian


@pytest.mark.parametrize(
    "arguments, message", [(["--targets", "kidik"], "no target 'kidik'"), ([], "--data must be a folder")]
)
def test_the_script_refuses_bad_flags(arguments, message):
    with pytest.raises(ValueError, match=message):
        compare_posteriors.main(arguments)

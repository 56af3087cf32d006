"""`train --data --target` and `predict`, from files to files."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from run_helpers import snapshot, train, train_until_signal
from scipy import stats
from table_samples import HEADER, ROWS, as_csv, changed, sample_rows, save

from bayes_svgd.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
MANY = [["id", *HEADER], *([f"c{number:03}", *row] for number, row in enumerate(sample_rows(200)))]


def predict(run, file, *flags):
    out = file.with_name("predictions.csv")
    assert main(["predict", str(run), str(file), "--out", str(out), *flags]) == 0
    return pd.read_csv(out, dtype={"note": str}).fillna({"note": ""})


def refusal(capsys, *argv):
    assert main(list(map(str, argv))) != 0
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    assert train("--data", save(folder, MANY), "--target", "bought", "--out", folder / "run") == 0
    return folder / "run"


def test_a_run_holds_its_results(run):
    metrics = json.loads((run / "metrics.json").read_text())
    assert (metrics["train_rows"], metrics["test_rows"], metrics["converged"]) == (160, 40, True)
    assert metrics["test_log_likelihood"] > metrics["baseline_log_likelihood"]
    age = pd.read_csv(run / "coefficients.csv", index_col="term").loc["age"]
    assert abs(age["mean"] - 0.1) < 3 * age["sd"] < 0.08  # the sample's log odds rise by 0.1 a year
    assert "id or free text" in (run / "report.txt").read_text(encoding="utf-8")
    assert all(
        (run / name).read_bytes().startswith(b"\x89PNG") for name in ("coefficients.png", "calibration.png")
    )


def test_a_file_from_a_spreadsheet_trains_the_same_model(run, tmp_path, capsys):
    rows = [[*row[:3], str(row[3]).replace(".", ","), row[4]] for row in MANY]
    rows = changed(rows, 5, 4, f" {rows[5][4].upper()}")
    file = save(tmp_path, ("Kunden;;;;\r\n" + as_csv(rows, delimiter=";") + ";;;;\n").encode("cp1252"))
    assert train("--data", file, "--target", "Bought", "--out", tmp_path / "run") == 0
    assert (tmp_path / "run/coefficients.csv").read_bytes() == (run / "coefficients.csv").read_bytes()
    printed = capsys.readouterr().out
    assert all(
        part in printed for part in ("cp1252", "line 1", "count as one", "test_accuracy", "(intercept)")
    )


def test_predict_writes_one_row_for_each_in_order(run, tmp_path, capsys):
    rows = [
        ["Income", "extra", "ID", "Home_Town", "age"],
        [2000, "x", "=1+1", "zürich", 20],
        [2000, "x", "b", "Atlantis", 50],
        [2000, "x", "c"],
        [2000, "x", "d", "Zürich", "old"],
        [2000, "x", "e", "Zürich", 79],
    ]
    found = predict(run, save(tmp_path, rows))
    assert found["row"].tolist() == [1, 2, 3, 4, 5]
    assert found["ID"].fillna("").tolist() == ["'=1+1", "b", "", "d", "e"]
    assert found["prediction"][[0, 4]].tolist() == ["no", "yes"]
    assert found["probability_yes"].isna().tolist() == [False, False, True, False, False]
    for note, part in zip(found["note"], ["", "'Atlantis'", "line 4 has 3 fields", "'old'", ""], strict=True):
        assert part in note and bool(part) == bool(note)
    whole = found.dropna()
    assert (
        (whole["lower_yes"] < whole["probability_yes"]) & (whole["probability_yes"] < whole["upper_yes"])
    ).all()
    assert "note column for 3 rows" in capsys.readouterr().err


def test_regression_matches_least_squares_in_the_users_units(tmp_path):
    generator = np.random.default_rng(0)
    design = np.column_stack([np.ones(300), generator.normal(500, 100, 300), generator.normal(0, 0.01, 300)])
    y = design @ [1000, 2, -9000] + generator.normal(0, 30, 300)
    data, out = tmp_path / "data.txt", tmp_path / "run"
    np.savetxt(data, np.column_stack([design[:, 1:], y]))
    assert train("--data", data, "--target", "last", "--test-fraction", 0, "--out", out) == 0
    weights, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    noise = np.sqrt(squares / 297)
    errors = noise * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    table = pd.read_csv(out / "coefficients.csv")
    assert (abs(table["mean"] - weights) < 0.2 * errors).all()
    np.testing.assert_allclose(table["sd"], errors, rtol=0.15)
    found = predict(out, data, "--level", "0.5", "--keep", "last")
    np.testing.assert_allclose(found["column 3"], y)
    np.testing.assert_allclose(found["prediction"], design @ weights, atol=1)
    np.testing.assert_allclose(found["upper"] - found["lower"], 2 * stats.norm.ppf(0.75) * noise, rtol=0.05)


@pytest.mark.parametrize("flags", [[], ["--hidden", "4"]], ids=["linear", "network"])
def test_three_classes(tmp_path, flags):
    rows = [["x", "kind"], *([3 * (row % 3) + row / 60, ["=a", "b", "c"][row % 3]] for row in range(60))]
    data, out = save(tmp_path, rows), tmp_path / "run"
    assert train("--data", data, "--target", "kind", "--out", out, "--steps", 150, *flags) == 0
    found = predict(out, data)
    np.testing.assert_allclose(found.filter(like="probability").sum(axis=1), 1)
    assert (out / "coefficients.csv").exists() != bool(flags)
    if not flags:
        assert found["prediction"].tolist() == ["'=a", "b", "c"] * 20
        slopes = pd.read_csv(out / "coefficients.csv").query("term == 'x'").set_index("class")["mean"]
        assert slopes["'=a"] < slopes["b"] < slopes["c"]


def test_a_killed_run_resumes_to_the_same_result(run, tmp_path):
    flags = [
        "--data",
        run.with_name("table.csv"),
        "--target",
        "bought",
        "--out",
        tmp_path,
        "--checkpoint-every",
        3,
    ]
    assert train_until_signal(flags, signal.SIGKILL, at_step=8) == -signal.SIGKILL
    assert (tmp_path / "checkpoint.pt").exists()
    assert train("--resume", "--out", tmp_path) == 0
    assert (tmp_path / "coefficients.csv").read_bytes() == (run / "coefficients.csv").read_bytes()


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        (MANY, [], "'id', 'age', 'home town'"),
        (MANY, ["--target", "price"], "'id', 'age', 'home town'"),
        (b"", ["--target", "y"], "empty"),
        ([HEADER, *([*row[:3], "no"] for row in ROWS)], ["--target", "bought"], "only one class"),
        (MANY, ["--target", "bought", "--delimiter", "::"], "'::'"),
        (MANY, ["--target", "bought", "--encoding", "klingon"], "'klingon'"),
        (MANY, ["--target", "bought", "--sampler", "whitened", "--particles", "3"], "particles"),
    ],
)
def test_a_refusal_is_one_line_and_costs_no_run(run, tmp_path, capsys, content, flags, cause):
    out = shutil.copytree(run, tmp_path / "run")
    assert cause in refusal(
        capsys, "train", "--data", save(tmp_path, content), "--out", out, "--overwrite", *flags
    )
    assert snapshot(out) == snapshot(run)


def test_predict_refusals(run, tmp_path, capsys):
    file, out = save(tmp_path, MANY), tmp_path / "out.csv"
    for destination in (file, run / "coefficients.csv", run.with_name("table.csv")):
        assert "would be lost" in refusal(capsys, "predict", run, file, "--out", destination)
    assert ".csv" in refusal(capsys, "predict", run, file, "--out", tmp_path / "out.xlsx")
    narrow = save(tmp_path, [row[:3] for row in MANY], "narrow.csv")
    assert "needs 'income'" in refusal(capsys, "predict", run, narrow, "--out", out)
    damaged = shutil.copytree(run, tmp_path / "run")
    (damaged / "preprocessing.json").write_text("{}")
    assert "damaged" in refusal(capsys, "predict", damaged, file, "--out", out)
    assert not out.exists()


def test_a_version_1_run_still_predicts(tmp_path):
    found = predict(FIXTURES / "table_run_v1", save(tmp_path, [HEADER, *ROWS[:5]]))
    expected = pd.read_csv(FIXTURES / "table_run_v1_predictions.csv")
    pd.testing.assert_frame_equal(found[expected.columns[:-1]], expected.iloc[:, :-1], rtol=1e-6)

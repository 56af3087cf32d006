"""Interrupted runs, with real processes and real signals."""

import itertools
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from run_helpers import results, snapshot, train, train_until_signal, write_made_up_covertype

from bayes_svgd._core.archive import RunError
from bayes_svgd.cli import main
from bayes_svgd.training.run_folder import Manifest, RunFolder

FIXTURES = Path(__file__).parents[1] / "fixtures"
SMALL = ["--particles", 12, "--sources", 5, "--steps", 30, "--minibatch", 70, "--evaluations", 3]


@pytest.fixture(scope="module")
def covertype(tmp_path_factory):
    return ["--data", write_made_up_covertype(tmp_path_factory.mktemp("data") / "covtype.data")]


@pytest.fixture(scope="module")
def flags(covertype):
    return [*covertype, *SMALL, "--backend", "torch", "--checkpoint-every", 13]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, flags):
    out = tmp_path_factory.mktemp("unbroken")
    assert train(*flags, "--out", out) == 0
    return out


@pytest.fixture(scope="module")
def killed_once(tmp_path_factory, flags):
    out = tmp_path_factory.mktemp("killed")
    assert train_until_signal([*flags, "--out", out], signal.SIGKILL, at_step=20) == -signal.SIGKILL
    return out


@pytest.fixture
def killed(killed_once, tmp_path):
    return shutil.copytree(killed_once, tmp_path / "killed")


@pytest.fixture
def finished(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "finished")


@pytest.mark.slow
def test_a_kill_before_any_change_to_the_folder_resumes_bit_for_bit(tmp_path, flags, unbroken):
    for event in itertools.count(1):
        out = tmp_path / str(event)
        status = train_until_signal([*flags, "--out", out], signal.SIGKILL, at_file_event=event)
        if status == 0:
            break
        assert status == -signal.SIGKILL
        assert train(*flags, "--out", out, "--resume") == 0
        assert results(out) == results(unbroken)
        assert not list(out.glob("*.tmp"))
    assert event > 10


@pytest.mark.parametrize(
    ("number", "extra"),
    [
        (signal.SIGINT, ["--sampler", "gb", "--particles", 12, "--sources", 5]),
        (signal.SIGTERM, ["--sampler", "vp", "--classes", 7, "--particles", 5, "--backend", "torch"]),
        (signal.SIGINT, ["--sampler", "whitened", "--full-batch-steps", 10, "--no-laplace-check"]),
        (signal.SIGINT, ["--sampler", "whitened", "--full-batch-steps", 20, "--no-laplace-check"]),
    ],
)
def test_ctrl_c_saves_its_step_and_resume_needs_only_the_folder(tmp_path, covertype, number, extra, capsys):
    flags = [
        *covertype,
        "--steps",
        30,
        "--minibatch",
        70,
        "--evaluations",
        3,
        "--checkpoint-every",
        99,
        *extra,
    ]
    assert train_until_signal([*flags, "--out", tmp_path / "a"], number, at_step=15) == 130
    assert train("--resume", "--out", tmp_path / "a") == 0
    assert "Resuming from step 15 of 30" in capsys.readouterr().out
    assert train(*flags, "--out", tmp_path / "b") == 0
    assert results(tmp_path / "a") == results(tmp_path / "b")


@pytest.mark.parametrize("extra", [[], ["--hidden", 4, "--batch-size", 16]])
@pytest.mark.slow
def test_a_killed_table_run_predicts_what_an_unbroken_one_does(tmp_path, extra):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=60), "kind": rng.choice(["a", "b", "c"], 60)})
    table.assign(y=table.x + rng.normal(size=60)).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--data", tmp_path / "t.csv", "--target", "y", "--steps", 40, "--checkpoint-every", 7, *extra]
    assert (
        train_until_signal([*flags, "--out", tmp_path / "a"], signal.SIGKILL, at_step=10) == -signal.SIGKILL
    )
    assert (tmp_path / "a/checkpoint.pt").exists()
    assert train("--resume", "--out", tmp_path / "a") == train(*flags, "--out", tmp_path / "b") == 0
    first, second = (RunFolder.open(tmp_path / name).load("model.pt")["particles"] for name in "ab")
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def refusal(capsys, folder, *flags):
    """The one line of a command that must fail and change nothing in `folder`."""
    before = snapshot(folder)
    capsys.readouterr()
    assert train(*flags, "--out", folder) == 2
    assert snapshot(folder) == before
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_a_run_is_replaced_only_on_request(finished, killed, flags, unbroken, capsys):
    assert "already holds a run" in refusal(capsys, finished, *flags)
    assert "already holds a run" in refusal(capsys, killed, *flags)
    assert "absent" in refusal(capsys, finished, "--preset", "covertype", "--data", "absent", "--overwrite")
    assert "only one" in refusal(capsys, finished, *flags, "--overwrite", "--resume")
    (killed / "notes.txt").write_text("mine")
    assert train(*flags, "--seed", 1, "--out", killed, "--overwrite") == 0
    assert "Resuming" not in capsys.readouterr().out
    assert results(killed) != results(unbroken)
    assert (killed / "notes.txt").read_text() == "mine"


def test_a_folder_of_other_files_is_left_alone(tmp_path, flags, capsys):
    (tmp_path / "metrics.json").write_text("mine")
    assert "holds no run" in refusal(capsys, tmp_path, *flags)
    assert "holds no run" in refusal(capsys, tmp_path, *flags, "--resume")


def test_resuming_a_finished_run_changes_nothing(finished, unbroken):
    assert train("--resume", "--out", finished) == 0
    assert snapshot(finished) == snapshot(unbroken)


def test_resume_refuses_other_settings_and_data_but_lets_the_data_move(killed, covertype, unbroken, capsys):
    assert "lr was 0.05 and is now 0.1" in refusal(capsys, killed, "--resume", "--lr", 0.1)
    assert "is a covertype run" in refusal(capsys, killed, "--resume", "--target", "y")
    other = write_made_up_covertype(killed.parent / "other.data", seed=1)
    assert "data differs" in refusal(capsys, killed, "--resume", "--data", other)
    shutil.copy(covertype[1], other)
    assert train("--resume", "--data", other, "--out", killed) == 0
    assert results(killed) == results(unbroken)


def test_two_processes_cannot_share_a_folder(tmp_path):
    first, second = (RunFolder(tmp_path, Manifest("table", {}), resume=True) for _ in range(2))
    first.begin()
    with pytest.raises(RunError, match="Another process"):
        second.begin()
    first.release()


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def flip_a_particle_bit(path):
    content = bytearray(path.read_bytes())
    theta = torch.load(path, weights_only=True)["ranks"][0]["parts"]["model"]["theta"]
    content[content.index(theta.numpy().tobytes())] ^= 1
    path.write_bytes(content)


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("checkpoint.pt", lambda path: path.write_bytes(path.read_bytes()[:999]), "is damaged"),
        ("checkpoint.pt", flip_a_particle_bit, "is damaged"),
        ("checkpoint.pt", lambda path: torch.save(RunsCode(path.with_name("ran")), path), "holds more than"),
        ("checkpoint.pt", lambda path: torch.save(torch.load(path) | {"version": 2}, path), "Upgrade"),
        ("run.json", lambda path: path.write_text("{"), "is damaged"),
        ("run.json", lambda path: path.write_text("[]"), "is damaged"),
        ("run.json", lambda path: edit_json(path, settings=None), "'settings' is None"),
        ("run.json", lambda path: edit_json(path, version=2), "version 2, newer"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(killed, capsys, name, damage, message):
    damage(killed / name)
    assert message in refusal(capsys, killed, "--resume")


def test_reading_needs_a_whole_finished_run(finished, killed, tmp_path, capsys):
    for folder, message in [(killed, "unfinished"), (tmp_path, "no run.json"), (tmp_path / "x", "not exist")]:
        with pytest.raises(RunError, match=message):
            RunFolder.open(folder)
    assert main(["predict", str(finished), "new.csv", "--out", str(tmp_path / "p.csv")]) == 2
    assert "needs a table run" in capsys.readouterr().err
    edit_json(finished / "metrics.json", test_accuracy=1.0)
    assert "metrics.json has changed" in refusal(capsys, finished, "--resume")


def test_a_version_1_run_resumes(tmp_path, covertype, capsys):
    out = shutil.copytree(FIXTURES / "interrupted_run_v1", tmp_path / "old")
    assert train("--resume", *covertype, "--out", out) == 0
    assert "Resuming from step 5 of 8" in capsys.readouterr().out
    assert train("--config", out / "config.yaml", *covertype, "--out", tmp_path / "new") == 0
    torch.testing.assert_close(
        *(RunFolder.open(path).load("particles.pt") for path in (out, tmp_path / "new"))
    )

import functools
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import paper_covertype
import paper_gaussian
import paper_theory
import pytest
import torch
from common.runs import CONFIGS
from common.sweep import Sweep
from paper import race, race_report, shared, theory_report

import bayes_svgd as bs
from bayes_svgd.cli.config import parse_config
from bayes_svgd.training.stepper import Stepper

pytestmark = pytest.mark.filterwarnings("ignore:.*an end of the grid")

SMALL_RACE = (
    "--particles 12 --runs 2 --search-runs 1 --steps 20 --evaluations 4 --batch-size 3 --vp-batch-size 2"
)
SMALL_GAUSSIAN = f"{SMALL_RACE} --reference-draws 50 --grid 0.01 2 1e30 --goal 0.5"
LOW_ERROR = race_report.Goal("error", "error", 1.0, higher_is_better=False)


@pytest.fixture(autouse=True)
def restore_threads():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def run(script, out, flags):
    script.main([*flags.split(), "--out", str(out)])
    assert (out / "plot.png").read_bytes().startswith(b"\x89PNG")
    return pd.read_csv(out / "results.csv")


def test_gaussian_race_survives_an_interruption(tmp_path, monkeypatch, capsys):
    started, run_once = [], race.run_once

    def interrupted_once(*arguments):
        started.append(arguments[3:])
        if len(started) == 12:
            raise KeyboardInterrupt
        return run_once(*arguments)

    monkeypatch.setattr(race, "run_once", interrupted_once)
    with pytest.raises(KeyboardInterrupt, match="finished runs are kept"):
        run(paper_gaussian, tmp_path, SMALL_GAUSSIAN)
    results = run(paper_gaussian, tmp_path, SMALL_GAUSSIAN)
    rates = {"svgd": 2.0, "gb": 2.0, "vp": 2.0, "whitened": 1.0}
    timed = [(sampler, lr, seed) for seed in (0, 1) for sampler, lr in rates.items()]
    assert started[9:] == timed[:3] + timed[2:]
    assert "| 12 | VP-SVGD | 2 | 2 |" in capsys.readouterr().out

    first, last = (results[results["step"] == step].groupby("sampler").mean() for step in (0, 20))
    assert last["gradient_evaluations"].to_dict() == {"svgd": 240, "gb": 60, "vp": 40, "whitened": 60}
    assert first["sd_ratio"].min() > 1.5
    assert last["sd_ratio"]["whitened"] == pytest.approx(1, abs=0.15)
    assert (last["mmd"] < first["mmd"]).all()

    again = run(paper_gaussian, tmp_path, f"{SMALL_GAUSSIAN} --retime")
    assert started[18:] == timed
    assert again["mmd"].equals(results["mmd"])
    with pytest.raises(ValueError, match=r"bandwidth was 1\.0 and is now 2\.0"):
        run(paper_gaussian, tmp_path, f"{SMALL_GAUSSIAN} --bandwidth 2 --retime")
    assert len(json.loads((tmp_path / "timed.json").read_text())["runs"]) == 8


def test_the_clocks_count_steps_and_leave_out_evaluation(monkeypatch):
    now, train = [0.0], race.run_loop

    def spend(seconds, result):
        now[0] += seconds
        return result

    def setup(count, seed):
        rows = torch.randn(count, 2, requires_grad=True)
        potential = shared.on_batch(lambda x: spend(1, x.square().sum(1)), rows)
        return race.Problem(rows, potential, None, *[lambda x: spend(100, 0.0)] * 2)

    monkeypatch.setattr(race.time, "process_time", lambda: now[0])
    monkeypatch.setattr(
        race, "run_loop", lambda *args, **keywords: train(*args, **keywords, clock=lambda: now[0])
    )
    defaults = CONFIGS / "paper_gaussian.yaml"
    config = parse_config(paper_gaussian.GaussianConfig, SMALL_RACE.split(), default_file=defaults)
    result = race.run_once(config, setup, 12, "gb", 0.1, 0)
    assert result["wall_seconds"] == result["cpu_seconds"] == result["step"] == [0, 1, 3, 7, 20]


def test_covertype_race_searches_on_held_out_training_rows(tmp_path, data_dir, monkeypatch):
    sizes, setup = [], paper_covertype.setup

    def watched(fitted, judged, *rest):
        sizes.append((len(fitted[0]), len(judged[0])))
        return setup(fitted, judged, *rest)

    monkeypatch.setattr(paper_covertype, "setup", watched)
    flags = f"{SMALL_RACE} --grid 0.05 --validation-rows 500 --test-rows 1000"
    results = run(paper_covertype, tmp_path, f"{flags} --data {data_dir / 'covertype' / 'kaggle_train.csv'}")
    assert list(dict.fromkeys(sizes)) == [(12096 - 500, 500), (12096, 1000)]
    assert results[results["step"] == 20]["accuracy"].min() > 0.8


@pytest.mark.parametrize("sampler", shared.SAMPLERS)
def test_a_covertype_run_is_native_and_judged_as_the_model_predicts(sampler, monkeypatch):
    inputs, targets = torch.randn(3000, 3), torch.randint(2, (3000,)).float()
    model = bs.BayesianLogisticRegression(3, 100, 3000)
    torch.nn.init.normal_(model.theta)
    hits = model.predict_proba(inputs).argmax(1) == targets
    found = paper_covertype.accuracy((inputs, targets), model.theta.detach())
    assert found == pytest.approx(hits.double().mean().item(), abs=1e-3)

    config = parse_config(
        paper_covertype.CovertypeConfig, SMALL_RACE.split(), default_file=CONFIGS / "paper_covertype.yaml"
    )
    ordinary, step = [], Stepper._step
    monkeypatch.setattr("bayes_svgd.training.stepper.SECONDS_AT_ONCE", 1e6)
    monkeypatch.setattr(
        Stepper,
        "_step",
        lambda self, state: ordinary.append((state.step, self._objective.is_fast)) or step(self, state),
    )
    setup = functools.partial(
        paper_covertype.setup, (inputs, targets), (inputs, targets), torch.eye(4).double(), 10
    )
    assert race.run_once(config, setup, 12, sampler, 0.05, 0)["step"][-1] == 20
    # The first pauses are so close that ordinary steps are quicker. Their gradient is native all the same.
    assert set(ordinary) == {(0, True), (1, True), (2, True)}


def test_a_goal_counts_from_when_the_curve_stays_there():
    cost = np.array([0.0, 10, 20, 40])
    assert LOW_ERROR.cost_to_reach(np.array([3, 0.5, 1.5, 0]), cost) == pytest.approx(20 + 20 / 3)
    assert LOW_ERROR.cost_to_reach(np.array([3, 0.5, 0.5, 2]), cost) == math.inf
    assert race_report.Goal("a", "a", 0.7, True).cost_to_reach(
        np.array([0.5, 0.9, 1, 1]), cost
    ) == pytest.approx(5)


@pytest.mark.parametrize(
    ("gb_slowness", "verdict"),
    [
        ((2, 2, 2), "| 2.00 (2.00 to 2.00) | 0.50 (0.50 to 0.50) | 0.20 (0.20 to 0.20) | yes | yes |"),
        ((8, 8, 8), "| yes | no |"),
        ((0.5, 0.5, 0.5), "| no | yes |"),
        ((0.5, 1, 6), "| undecided | undecided |"),
        ((99, 99, 99), "| none | none | none | yes | no |"),
    ],
)
def test_the_verdict_follows_the_curves(gb_slowness, verdict):
    steps = np.arange(0, 30, 0.5)
    frames = [
        pd.DataFrame(
            {"particles": 10, "sampler": sampler, "lr": 1.0, "seed": seed, "step": steps}
            | {"quality": np.maximum(2 - steps / slowness, 0.5), "sd_ratio": 1.0}
            | {"wall_seconds": seconds * steps, "cpu_seconds": steps, "gradient_evaluations": sources * steps}
        )
        for sampler, seconds, sources, runs in [("svgd", 4, 10, (1, 1, 1)), ("gb", 1, 1, gb_slowness)]
        for seed, slowness in enumerate(runs)
    ]
    assert race_report.tables(pd.concat(frames), LOW_ERROR, "wall").strip().endswith(verdict)


def test_sweep_files_of_version_1_load_and_others_are_refused(tmp_path):
    path = Path(shutil.copy(Path(__file__).parents[1] / "fixtures" / "sweep_v1.json", tmp_path))
    assert Sweep(path, {"dim": 5}).run(pytest.fail, sampler="gb", seed=0) == {
        "step": [0, 1],
        "quality": [0.5, 0.25],
    }
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="has version 2"):
        Sweep(path, {"dim": 5})
    path.write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        Sweep(path, {"dim": 5})


def test_theory_follows_the_schedule_of_the_paper(tmp_path, capsys):
    flags = "--vp-particles 4 9 --gb-particles 16 64 --budgets 8 32 --fixed-particles 40 --vp-batch-size 2"
    results = run(paper_theory, tmp_path, f"{flags} --dim 4 --grid 0.5 --search-runs 1 --runs 2")
    point = results.query("target == 'sub-Gaussian' and against == 'n' and particles == 9").iloc[0]
    assert point["steps"] == 4**0.5 * 9**1.5 / 2
    assert point["lr"] == pytest.approx(0.5 * 8 ** (1 / 3) / 27 ** (2 / 3))
    proved = [line.split("|")[-2].strip() for line in capsys.readouterr().out.splitlines()[2:]]
    assert proved == ["-0.17", "-0.50", "-0.12", "-0.33", "-0.33", "-0.33", "-0.25", "-0.25"]
    assert theory_report.fitted_slope(np.array([1, 4, 16]), np.array([8, 4, 2])) == pytest.approx(-0.5)


def test_stratified_steps_average_as_the_random_output_does():
    def values_by_output(seed):
        x = torch.ones(1, 1, requires_grad=True)
        optimizer = bs.GBSVGD(
            [x], 0.3, batch_size=1, step_rule="sgd", output="random", num_steps=5, seed=seed
        )
        for _ in range(5):
            x.grad = x.detach().clone()
            optimizer.step()
        return optimizer.particles()[0].item()

    exact = np.mean(0.7 ** np.arange(5))
    stratified = [sum(w * 0.7**t for t, w in paper_theory.output_steps(5, s).items()) for s in range(200)]
    assert np.mean(stratified) == pytest.approx(exact, abs=0.01)
    assert np.mean([values_by_output(seed) for seed in range(100)]) == pytest.approx(exact, abs=0.07)
    assert paper_theory.output_steps(1, 0) == {0: 1.0}


def test_the_search_judges_a_standard_error_on_the_bad_side():
    curves = np.array([[1.0, 5.0], [3.0, 5.0]])
    assert LOW_ERROR.cautious_mean(curves).tolist() == [3, 5]
    assert race_report.Goal("a", "a", 0.7, True).cautious_mean(curves).tolist() == [1, 5]


def test_the_theory_search_stops_before_scattering_lowers_ksd_again():
    ksd = {8: 0.1, 4: 0.6, 2: 0.4, 1: 0.9}
    trials = paper_theory.up_to_first_rise(lambda c: pd.DataFrame({"ksd_squared": [ksd[c]]}), list(ksd))
    assert list(trials) == [1, 2, 4]

"""SVGDRegressor beside microcanonical Langevin ensembles (sklearn-contrib-bde), on one architecture."""

import argparse
import math
import os
import subprocess
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from common.markdown import markdown
from common.sweep import Run, Sweep
from networks.regression import Problem, fit_estimator, in_own_units, split_table
from networks.regression_report import with_error
from scipy import special, stats

import bayes_svgd as bs
from bayes_svgd.diagnostics.calibration import interval_coverage
from bayes_svgd.estimators.plan import network_plan
from bayes_svgd.tables.reading import read_numbers

SETS = ("concrete", "energy", "power-plant", "wine-quality-red", "yacht")
HIDDEN, TRIAL_STEPS = 50, 3000
WORKER = Path(__file__).parent / "networks" / "bde_worker.py"


def fit_bde(python: Path, problem: Problem, seed: int) -> Run:
    inputs, targets = problem.training.tensors
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.npz")
        np.savez(path, inputs=inputs, targets=targets, test_inputs=problem.test.inputs)
        quiet = os.environ | {"TQDM_DISABLE": "1", "PYTHONWARNINGS": "ignore"}
        command = [str(part) for part in (python, WORKER, path, HIDDEN, seed)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=quiet)
        with np.load(path) as found:
            means, sds, seconds = found["means"], found["sds"], float(found["seconds"])
    mixture, truth = stats.norm(means, sds), problem.test.targets.numpy()
    log_likelihood = special.logsumexp(mixture.logpdf(truth), 0).mean() - math.log(len(means))
    scores = in_own_units(problem, means.mean(0), log_likelihood, mixture.cdf(truth).mean(0))
    return {f"all {name}": values for name, values in scores.items()} | {"seconds": [seconds]}


def fit_in_time(problem: Problem, seed: int, seconds: float) -> Run:
    """With as many steps as fill the time, going by a short trial."""
    fit = partial(fit_estimator, problem, seed, HIDDEN, noise_per_row=True)
    fit(max_iter=10)  # loads the compiled code
    rows, columns = problem.training.inputs.shape
    # A large table's first steps read fewer rows than the sampler's do, and would flatter the trial.
    size = network_plan(bs.SVGDRegressor(HIDDEN), (columns + 3) * HIDDEN + 3, rows).later_size
    steps = round(TRIAL_STEPS * seconds / fit(max_iter=TRIAL_STEPS, batch_size=size)["seconds"][0])
    return fit(max_iter=steps) | {"steps": [steps]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of NAME.txt tables")
    parser.add_argument("--python", type=Path, required=True, help="one that has sklearn-contrib-bde")
    parser.add_argument("--out", type=Path, default=Path("runs/bde.json"), help="keeps finished runs")
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--first-split", type=int, default=0)
    parser.add_argument("--shares", type=float, nargs="+", default=(0.5, 1.0), help="of bde's time, for ours")
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    sweep, rows = Sweep(options.out, {"hidden": HIDDEN}), []
    for name in options.sets:
        table, runs = read_numbers(options.data / f"{name}.txt"), defaultdict[str, list[Run]](list)
        for split in range(options.first_split, options.first_split + options.splits):
            problem, run = split_table(table, split), partial(sweep.run, set=name, split=split)
            runs["bde"].append(peer := run(partial(fit_bde, options.python, problem, split), method="bde"))
            for share in options.shares:
                fit = partial(fit_in_time, problem, split, share * peer["seconds"][0])
                runs[f"ours, {share:g} of its time"].append(run(fit, method="SVGDRegressor", share=share))
        theirs = np.ravel([run["all log_likelihood"] for run in runs["bde"]])
        for method, own in runs.items():
            rmse, scores, seconds = (
                np.ravel([run[key] for run in own]) for key in ("all rmse", "all log_likelihood", "seconds")
            )
            gain = "" if method == "bde" else with_error(scores - theirs, "+")
            coverage = np.mean([interval_coverage(run["all cdf"]) for run in own])
            figures = f"{rmse.mean():.3f}", f"{scores.mean():.3f}", gain, f"{coverage:.1%}"
            rows.append([name, method, *figures, f"{seconds.mean():.0f}"])
    print(
        markdown(["set", "method", "RMSE", "log-likelihood", "gain", "90% covers", "seconds"], rows), end=""
    )


if __name__ == "__main__":
    main()

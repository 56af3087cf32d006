"""Seconds to a least effective sample size of 400: sample() beside NumPyro's NUTS and nutpie.

Every run has a fresh process on one core. Its clock starts after the imports and the data, and includes
compiling and warming up. ESS is the least bulk or tail value over the parameters, by one estimator.
Needs the `bench` extra; `--peers numpyro nutpie` also needs `pip install nutpie`.
"""

import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from common.markdown import markdown
from common.sweep import Run, Sweep
from posteriors import data_folder, expand
from posteriors.racers import RACERS

from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config
from bayes_svgd.training.archive import write_text


@dataclass(frozen=True)
class Config:
    data: Path | None = option(None, "the folder that holds posteriordb/, tables/ and uci/")
    out: Path = option(Path("runs/race"), "where finished runs and the table go")
    targets: tuple[str, ...] = option(("hard",), "the rows, by name or by group")
    peers: tuple[Literal["numpyro", "nutpie"], ...] = option(("numpyro",), "who else runs")
    compile: bool = option(False, "also race sample(compile=True), with compiling left out on both sides")
    seeds: int = option(3, "runs of each; the table gives medians", minimum=1)


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(Config, argv, description=__doc__)
    targets, folder = expand(config.targets), data_folder(config.data)
    racers = ["sample", *config.peers, *["compiled"] * config.compile]
    sweep = Sweep(config.out / "runs.json", {})
    runs: dict[tuple[str, str], list[Run]] = {(name, racer): [] for name in targets for racer in racers}
    for seed in range(config.seeds):
        for name, racer in runs:
            race = partial(_alone, racer, name, folder, seed)
            runs[name, racer].append(sweep.run(race, target=name, racer=racer, seed=seed))
    text = _table(runs, targets, ["sample", *config.peers], with_compiling=True)
    if config.compile:
        text += "\n" + _table(runs, targets, ["compiled", *config.peers], with_compiling=False)
    write_text(config.out / "table.md", text)
    print("Seconds, and gradients per effective draw with the warm-up.\n\n" + text)


def _table(
    runs: dict[tuple[str, str], list[Run]],
    targets: Sequence[str],
    racers: Sequence[str],
    with_compiling: bool,
) -> str:
    rows, leads = [], []
    for name in targets:
        seconds = [
            float(
                np.median(
                    [r["seconds"][0] - r["compiling"][0] * (not with_compiling) for r in runs[name, racer]]
                )
            )
            for racer in racers
        ]
        leads.append(np.array(seconds[1:]) / seconds[0])
        cells = [_cell(runs[name, racer], time) for racer, time in zip(racers, seconds, strict=True)]
        rows.append([name, *cells, *(f"{lead:.2f}x" for lead in leads[-1])])
    rows.append(
        ["geometric mean", *[""] * len(racers), *(f"{lead:.2f}x" for lead in np.exp(np.log(leads).mean(0)))]
    )
    return markdown(["posterior", *racers, *(f"lead over {peer}" for peer in racers[1:])], rows)


def _alone(racer: str, name: str, folder: Path, seed: int) -> Run:
    print(f"{name}: {racer}, seed {seed}", file=sys.stderr)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _take_one_core) as pool:
        return pool.submit(RACERS[racer], name, folder, seed).result()


def _take_one_core() -> None:
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _cell(runs: Sequence[Run], seconds: float) -> str:
    cost = np.median([run["gradients"][0] / run["ess"][0] for run in runs])
    short = sum(not run["finished"][0] for run in runs)
    return f"{seconds:.1f} s; {cost:,.0f}" + (f" ({short} of {len(runs)} fell short)" if short else "")


if __name__ == "__main__":
    sys.exit(report_errors(main))

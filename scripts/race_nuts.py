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
    seeds: int = option(3, "runs of each; the table gives medians", minimum=1)


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(Config, argv, description=__doc__)
    targets, folder, racers = expand(config.targets), data_folder(config.data), ("sample", *config.peers)
    sweep = Sweep(config.out / "runs.json", {})
    rows, leads = [], []
    for name in targets:
        by_seed = [
            [
                sweep.run(partial(_alone, racer, name, folder, seed), target=name, racer=racer, seed=seed)
                for racer in racers
            ]
            for seed in range(config.seeds)
        ]
        by_racer = list(zip(*by_seed, strict=True))
        seconds = np.array([np.median([run["seconds"] for run in runs]) for runs in by_racer])
        leads.append(seconds[1:] / seconds[0])
        rows.append([name, *map(_cell, by_racer), *(f"{lead:.2f}x" for lead in leads[-1])])
    rows.append(
        ["geometric mean", *[""] * len(racers), *(f"{lead:.2f}x" for lead in np.exp(np.log(leads).mean(0)))]
    )
    text = markdown(["posterior", *racers, *(f"lead over {peer}" for peer in config.peers)], rows)
    write_text(config.out / "table.md", text)
    print("Seconds, and gradients per effective draw with the warm-up.\n\n" + text)


def _alone(racer: str, name: str, folder: Path, seed: int) -> Run:
    print(f"{name}: {racer}, seed {seed}", file=sys.stderr)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _take_one_core) as pool:
        return pool.submit(RACERS[racer], name, folder, seed).result()


def _take_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _cell(runs: Sequence[Run]) -> str:
    seconds, cost = np.median(
        [[run["seconds"][0], run["gradients"][0] / run["ess"][0]] for run in runs], axis=0
    )
    short = sum(not run["finished"][0] for run in runs)
    return f"{seconds:.1f} s; {cost:,.0f}" + (f" ({short} of {len(runs)} fell short)" if short else "")


if __name__ == "__main__":
    sys.exit(report_errors(main))

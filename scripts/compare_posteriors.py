"""Compare sample() with its parts and with plain SVGD, on posteriors whose answer is known.

Prints two Markdown tables and writes them to OUT/tables.md. Every finished run is kept in OUT, so an
interrupted comparison goes on where it stopped. Pyro and NumPyro come with the `bench` extra.
"""

import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from common.markdown import markdown
from common.sweep import Run, Sweep
from posteriors import GROUPS, MODELS, data_folder, expand
from posteriors.contestants import CONTESTANTS, standard_start
from posteriors.model import Arrays, Model
from posteriors.references import DRAWS, errors, reference
from posteriors.shapes import SHAPES

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config
from bayes_svgd.training.archive import write_text

PARTICLES = 100


@dataclass(frozen=True)
class Config:
    data: Path | None = option(None, "the folder that holds posteriordb/, tables/ and uci/")
    out: Path = option(Path("runs/posteriors"), "where finished runs and the tables go")
    targets: tuple[str, ...] = option(tuple(GROUPS), "the rows, by name or by group")
    methods: tuple[str, ...] = option(("sample",), f"the columns: {', '.join(CONTESTANTS)}")
    seeds: int = option(5, "runs of each method", minimum=1)
    dtypes: tuple[Literal["float32", "float64"], ...] = option(
        ("float64",), "each seed runs in each of these"
    )
    redo: tuple[str, ...] = option((), "methods whose kept runs are thrown away")


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(Config, argv, description=__doc__)
    targets = expand(config.targets)
    for method in (*config.methods, *config.redo):
        if method not in CONTESTANTS:
            raise ValueError(f"There is no method {method!r}. Choose from: {', '.join(CONTESTANTS)}.")
    posteriors = [name for name in targets if name in MODELS]
    torch.set_num_threads(1)  # the tables give the seconds of one core
    for dtype in config.dtypes:
        bs.SVGD([torch.randn(2, 1, dtype=getattr(torch, dtype))])  # loads the compiled kernels, off the clock

    comparison = Comparison(config)
    tables = {
        ("posterior", "d"): [comparison.posterior_row(name) for name in posteriors],
        ("target", "figure"): [comparison.shape_row(name) for name in targets if name in SHAPES],
    }
    text = "\n".join(markdown([*header, *config.methods], rows) for header, rows in tables.items() if rows)
    write_text(config.out / "tables.md", text)
    print(
        "Worst errors of a mean (in sds) / an sd / a 5% or 95% point (in sds); gradients; median seconds.\n"
    )
    print(text)


class Comparison:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.references = Sweep(config.out / "references.json", {"draws": DRAWS})
        self.results = {
            method: Sweep(config.out / f"{method}.json", {}, restart=method in config.redo)
            for method in config.methods
        }

    def posterior_row(self, name: str) -> list[str]:
        folder = data_folder(self.config.data)
        truth = self.references.run(partial(reference, name, folder), target=name)

        def build(dtype: torch.dtype) -> Model:
            return MODELS[name](folder, Arrays(torch, dtype))

        def worst(scores: np.ndarray) -> str:
            return "{:.2f} / {:.0%} / {:.2f}".format(*scores.max(0))

        d = sum(math.prod(shape) for shape in build(torch.float64).shapes.values())
        return [name, str(d), *self._cells(name, build, PARTICLES, 1.0, partial(errors, truth=truth), worst)]

    def shape_row(self, name: str) -> list[str]:
        def ranges(scores: np.ndarray) -> str:
            return ", ".join("-".join(dict.fromkeys([f"{s.min():.3f}", f"{s.max():.3f}"])) for s in scores.T)

        shape = SHAPES[name]
        return [
            name,
            shape.meaning,
            *self._cells(name, lambda _: shape.model, shape.particles, shape.start_sd, shape.score, ranges),
        ]

    def _cells(
        self,
        name: str,
        build: Callable[[torch.dtype], Model],
        particles: int,
        start_sd: float,
        score: Callable[[np.ndarray], list[float]],
        describe: Callable[[np.ndarray], str],
    ) -> list[str]:
        def measure(method: str, dtype: torch.dtype, seed: int) -> Run:
            print(f"{name}: {method}, {dtype}, seed {seed}", file=sys.stderr)
            model = build(dtype)
            torch.manual_seed(seed)
            init = standard_start(model, particles, dtype, start_sd)
            start = time.process_time()
            try:
                result, converged, gradients = CONTESTANTS[method](model, init)
            except (bs.NonFiniteError, torch.linalg.LinAlgError):
                return {}
            seconds = time.process_time() - start
            return {
                "score": score(model.table(result)),
                "seconds": [seconds],
                "converged": [converged],
                "gradients": [gradients],
            }

        cells = []
        for method, kept in self.results.items():
            runs = [
                kept.run(
                    partial(measure, method, getattr(torch, dtype), seed), target=name, dtype=dtype, seed=seed
                )
                for dtype in self.config.dtypes
                for seed in range(self.config.seeds)
            ]
            cells.append(_cell(runs, describe))
        return cells


def _cell(runs: list[Run], describe: Callable[[np.ndarray], str]) -> str:
    if not all(runs):
        return "diverged"
    scores, seconds, gradients = (
        np.array([run[key] for run in runs]) for key in ("score", "seconds", "gradients")
    )
    cost = f"{gradients.min() / 1000:.0f}-{gradients.max() / 1000:.0f}k; " if gradients.any() else ""
    text = f"{describe(scores)}; {cost}{np.median(seconds):.1f} s"
    warned = sum(not run["converged"][0] for run in runs)
    return f"{text}; {warned} of {len(runs)} warned" if warned else text


if __name__ == "__main__":
    sys.exit(report_errors(main))

"""Compare sample() with plain SVGD and with Pyro's SVGD and NUTS, on posteriors whose answer is known.

Prints two Markdown tables and writes them to OUT/tables.md. Every finished run is kept in OUT, so an
interrupted comparison goes on where it stopped. Pyro and NumPyro come with the `bench` extra.
"""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common.markdown import markdown
from common.sweep import Run, Sweep
from posteriors.contestants import CONTESTANTS, standard_start
from posteriors.models import MODELS, Arrays, Model
from posteriors.references import PUBLISHED, reference
from posteriors.shapes import SHAPES

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config
from bayes_svgd.training.archive import write_text

PARTICLES = 100
DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True)
class Config:
    data: Path | None = option(None, "the folder that holds posteriordb/, tables/ and uci/")
    out: Path = option(Path("runs/posteriors"), "where finished runs and the tables go")
    targets: tuple[str, ...] = option((*MODELS, *SHAPES), "the rows")
    methods: tuple[str, ...] = option(tuple(CONTESTANTS), "the columns")
    pyro_targets: tuple[str, ...] = option(tuple(PUBLISHED)[:6], "the rows that Pyro runs on, being slow")
    seeds: int = option(5, "runs of sample() in each dtype; the others run once, in float64", minimum=1)
    redo: tuple[str, ...] = option((), "methods whose kept runs are thrown away")


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(Config, argv, description=__doc__)
    _require_known("target", (*config.targets, *config.pyro_targets), (*MODELS, *SHAPES))
    _require_known("method", (*config.methods, *config.redo), tuple(CONTESTANTS))
    posteriors = [name for name in config.targets if name in MODELS]
    if posteriors and not (config.data and (config.data / "posteriordb").is_dir()):
        raise ValueError(f"--data must be a folder that holds posteriordb/, got {config.data}.")
    torch.set_num_threads(1)  # the tables give the seconds of one core
    for dtype in DTYPES.values():
        bs.SVGD([torch.randn(2, 1, dtype=dtype)])  # loads the compiled kernels, off the clock

    comparison = Comparison(config)
    tables = {
        ("posterior", "d"): [comparison.posterior_row(name) for name in posteriors],
        ("target", "figure"): [comparison.shape_row(name) for name in config.targets if name in SHAPES],
    }
    text = "\n".join(markdown([*header, *config.methods], rows) for header, rows in tables.items() if rows)
    write_text(config.out / "tables.md", text)
    print("Worst of all runs: error of a mean in reference sds / error of an sd / seconds.\n\n" + text)


class Comparison:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.references = Sweep(config.out / "references.json", {})
        self.results = {
            method: Sweep(config.out / f"{method}.json", {}, restart=method in config.redo)
            for method in config.methods
        }

    def posterior_row(self, name: str) -> list[str]:
        assert self.config.data is not None
        truth = self.references.run(partial(reference, name, self.config.data), target=name)
        mean, sd = np.array(truth["mean"]), np.array(truth["sd"])
        build = partial(MODELS[name], self.config.data)

        def errors(table: np.ndarray) -> list[float]:
            return [np.abs((table.mean(0) - mean) / sd).max(), np.abs(table.std(0, ddof=1) / sd - 1).max()]

        def worst(scores: np.ndarray) -> str:
            return f"{scores[:, 0].max():.2f} / {scores[:, 1].max():.0%}"

        cells = self._cells(name, lambda dtype: build(Arrays(torch, dtype)), PARTICLES, errors, worst)
        return [name, str(len(mean)), *cells]

    def shape_row(self, name: str) -> list[str]:
        def ranges(scores: np.ndarray) -> str:
            return ", ".join("-".join(dict.fromkeys([f"{s.min():.2f}", f"{s.max():.2f}"])) for s in scores.T)

        shape = SHAPES[name]
        return [
            name,
            shape.meaning,
            *self._cells(name, lambda _: shape.model, shape.particles, shape.score, ranges),
        ]

    def _cells(
        self,
        name: str,
        build: Callable[[torch.dtype], Model],
        particles: int,
        score: Callable[[np.ndarray], list[float]],
        describe: Callable[[np.ndarray], str],
    ) -> list[str]:
        def measure(method: str, dtype: torch.dtype, seed: int) -> Run:
            print(f"{name}: {method}, {dtype}, seed {seed}", file=sys.stderr)
            model = build(dtype)
            torch.manual_seed(seed)
            init = standard_start(model, particles, dtype)
            start = time.process_time()
            try:
                result, converged = CONTESTANTS[method](model, init)
            except (bs.NonFiniteError, torch.linalg.LinAlgError):
                return {}
            seconds = time.process_time() - start
            return {"score": score(model.table(result)), "seconds": [seconds], "converged": [converged]}

        cells = []
        for method, kept in self.results.items():
            cases = [("float64", 0)]
            if method == "sample":
                cases = [(dtype, seed) for dtype in DTYPES for seed in range(self.config.seeds)]
            elif method.startswith("pyro") and name not in self.config.pyro_targets:
                cases = []
            runs = [
                kept.run(partial(measure, method, DTYPES[dtype], seed), target=name, dtype=dtype, seed=seed)
                for dtype, seed in cases
            ]
            cells.append(_cell(runs, describe))
        return cells


def _cell(runs: list[Run], describe: Callable[[np.ndarray], str]) -> str:
    if not runs:
        return ""
    if not all(runs):
        return "diverged"
    scores, seconds = np.array([run["score"] for run in runs]), max(run["seconds"][0] for run in runs)
    text = f"{describe(scores)} / {seconds:.1f} s"
    warned = sum(not run["converged"][0] for run in runs)
    return f"{text}; {warned} of {len(runs)} warned" if warned else text


def _require_known(kind: str, names: Sequence[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"There is no {kind} {name!r}. Choose from: {', '.join(known)}.")


if __name__ == "__main__":
    sys.exit(report_errors(main))

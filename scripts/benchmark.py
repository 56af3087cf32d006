"""Time a whole SVGD step, gradient included, beside BlackJAX, NumPyro and Pyro, and print Markdown tables.

The peers come with the `bench` extra. Run it on an idle machine, and compare figures within one run only.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any, Literal, get_args

from benchmarks.measuring import with_spread

from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config

Section = Literal["covertype", "peers", "median", "matmul", "scaling", "wide", "contention", "startup"]
OURS = "bayes_svgd"
COMPILED = f"{OURS}, compiled"
PEERS = ("BlackJAX", "NumPyro", "Pyro")
PEER_CASES = (
    (100, 5, "median"),
    (100, 55, "median"),
    (100, 55, "fixed"),
    (1000, 55, "median"),
    (20, 750, "median"),
)


@dataclass(frozen=True)
class BenchmarkConfig:
    sections: tuple[Section, ...] = option(get_args(Section), "which tables to measure")
    data: Path | None = option(None, "the Covertype file (default: download it)")
    seconds: float = option(1.0, "how long each figure is timed in each round", above=0)
    rounds: int = option(
        3, "fresh processes a figure in the peer tables; the libraries take turns", minimum=1
    )


def measure(name: str, environment: dict[str, str] | None = None, **arguments: Any) -> dict[str, Any]:
    process = subprocess.run(
        [sys.executable, "-m", "benchmarks.measurements", name, json.dumps(arguments)],
        cwd=Path(__file__).parent,
        env={**os.environ, "JAX_PLATFORMS": "cpu", **(environment or {})},
        capture_output=True,
        text=True,
    )
    if process.returncode:
        raise OSError(f"Measuring {name} {arguments} failed:\n{process.stderr}")
    return json.loads(process.stdout.splitlines()[-1])


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def take_turns(
    config: BenchmarkConfig, entrants: Sequence[tuple[str, str]], n: int, d: int
) -> list[dict[str, Any]]:
    """Measure each (library, bandwidth) once a round, so that a slow minute hits all alike."""
    if missing := [library for library, _ in entrants if find_spec(library.split(",")[0].lower()) is None]:
        raise ImportError(f"Not installed: {', '.join(missing)}. Run: pip install '.[bench]'")
    rounds = [
        [
            measure("svgd_step", library=name, n=n, d=d, bandwidth=rule, seconds=config.seconds)
            for name, rule in entrants
        ]
        for _ in range(config.rounds)
    ]
    return [
        {
            "times": [time for run in runs for time in run["times"]],
            **{key: median(run[key] for run in runs) for key in ("first_step", "megabytes")},
        }
        for runs in zip(*rounds, strict=True)
    ]


def covertype(config: BenchmarkConfig) -> None:
    data = config.data and str(config.data.resolve())
    cases = [(sampler, library) for sampler in ("gb", "svgd") for library in (OURS, "JAX")]
    rounds = [
        [
            measure("covertype_run", library=library, sampler=sampler, data=data, seed=seed)
            for sampler, library in cases
        ]
        for seed in range(config.rounds)
    ]
    seconds, cells = [], []
    for runs in zip(*rounds, strict=True):
        times = sorted(run["seconds"] for run in runs)
        seconds.append(median(times))
        accuracy = median(run["accuracy"] for run in runs)
        cells.append(f"{seconds[-1]:.2f} ({times[0]:.2f}-{times[-1]:.2f}); {accuracy:.3f}")
    rows = [
        ["GB-SVGD", *cells[:2], f"{seconds[1] / seconds[0]:.1f}x"],
        ["SVGD", *cells[2:], f"{seconds[3] / seconds[2]:.1f}x"],
        ["GB-SVGD's lead", f"{seconds[2] / seconds[0]:.1f}x", f"{seconds[3] / seconds[1]:.1f}x", ""],
    ]
    title = "Covertype, 6,000 steps: median seconds (range); test accuracy."
    print_table(title, ["sampler", OURS, "JAX loop", "lead"], rows)


def peers(config: BenchmarkConfig) -> None:
    speed, cost = [], []
    for n, d, bandwidth in PEER_CASES:
        # Only BlackJAX offers a fixed bandwidth.
        libraries = (COMPILED, OURS, *(PEERS if bandwidth == "median" else PEERS[:1]))
        results = take_turns(config, [(library, bandwidth) for library in libraries], n, d)
        compiled, plain, *theirs = (median(result["times"]) for result in results)
        case, blanks = f"{n:,}, {d}, {bandwidth}", [""] * (len(PEERS) - len(theirs))
        leads = [f"{min(theirs) / ours:.1f}x" for ours in (compiled, plain)]
        speed.append([case, *(with_spread(r["times"]) for r in results), *blanks, ", ".join(leads)])
        cost.append([case, *(f"{r['first_step']:.1f} s, {r['megabytes']:.0f} MB" for r in results), *blanks])
    header = ["n, d, bandwidth", "train(compile=True)", "plain loop", *PEERS]
    print_table("Milliseconds a step: median (quartiles).", [*header, "our leads over the fastest"], speed)
    print_table(
        "Time from the import to the end of the first step, and peak memory beyond the import.", header, cost
    )


def median_rule(config: BenchmarkConfig) -> None:
    rules = {
        "all pairs": ("median of all", "median"),
        "128 sources": ("median", "median of 128"),
        "fixed": ("fixed",) * 2,
    }
    rows = []
    for label, (our_rule, their_rule) in rules.items():
        ours, theirs = (
            r["times"] for r in take_turns(config, [(OURS, our_rule), (PEERS[0], their_rule)], 1000, 55)
        )
        rows.append([label, with_spread(ours), with_spread(theirs), f"{median(theirs) / median(ours):.1f}x"])
    print_table(
        "n = 1,000, d = 55, both on the same bandwidth rule: ms a step.",
        ["bandwidth", OURS, PEERS[0], "lead"],
        rows,
    )


def matmul(config: BenchmarkConfig) -> None:
    rates = measure("matmul_rate", seconds=config.seconds)
    rows = []
    for n in (100, 1000, 4000):
        times = take_turns(config, [(OURS, "median")], n, 55)[0]["times"]
        rate = 4 * n * n * 55 / median(times) / 1e6
        rows.append([f"{n:,}", with_spread(times), f"{rate:.0f}", f"{rate / max(rates.values()):.0%}"])
    title = f"SVGD at d = 55. Matmul rate: torch {rates['torch']:.0f}, NumPy {rates['numpy']:.0f} GFLOP/s."
    print_table(title, ["n", "ms a step", "GFLOP/s (4 n K d)", "share of the faster matmul"], rows)


def scaling(config: BenchmarkConfig) -> None:
    rows = []
    for n in (10**4, 10**5, 10**6):
        result = measure("gb_step", n=n, seconds=2 * config.seconds)
        per_particle = f"{median(result['times']) / n * 1e6:.0f}", f"{result['megabytes'] / n * 1e6:.0f}"
        rows.append([f"{n:,}", with_spread(result["times"]), f"{result['megabytes']:.0f}", *per_particle])
    print_table(
        "GB-SVGD, K = 40, d = 55.", ["n", "ms a step", "MB", "ns a particle", "bytes a particle"], rows
    )
    times = measure("vp_steps", num_steps=1000)["times"]
    header = ["rows spent", "10%", "30%", "50%", "70%", "90%"]
    print_table(
        "VP-SVGD, K = 40, T = 1,000, d = 55.", header, [["ms in step()", *(f"{t:.2f}" for t in times)]]
    )


def wide(config: BenchmarkConfig) -> None:
    rows = []
    for label, widths in (("one tensor", [10**6]), ("8 weights and 8 biases", [124_500, 500] * 8)):
        result = measure("wide_step", widths=widths, seconds=2 * config.seconds)
        ratio = median(result["ours"]) / median(result["rmsprop"])
        rows.append([label, with_spread(result["ours"]), with_spread(result["rmsprop"]), f"{ratio:.2f}"])
    print_table("n = 20, d = 1,000,000: ms in step().", ["parameters", "SVGD", "RMSprop", "ratio"], rows)


def contention(config: BenchmarkConfig) -> None:
    rows = []
    for library in (OURS, f"{OURS}, torch path"):
        for n, d in ((100, 5), (100, 55), (20, 750)):
            result = measure("contended_step", library=library, n=n, d=d, seconds=config.seconds)
            slowdown = median(result["busy"]) / median(result["idle"])
            rows.append(
                [
                    library,
                    f"{n}, {d}",
                    with_spread(result["idle"]),
                    with_spread(result["busy"]),
                    f"{slowdown:.1f}x",
                ]
            )
    print_table(
        "With another process holding one core: ms a step.", ["", "n, d", "idle", "busy", "slowdown"], rows
    )


def startup(config: BenchmarkConfig) -> None:
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (
            measure("start_up", {"NUMBA_CACHE_DIR": cache})["seconds"] for _ in range(1 + config.rounds)
        )
    row = [f"{first:.1f}", f"{median(later):.2f}"]
    print_table("Seconds that the fused path adds to start-up.", ["first ever run", "later runs"], [row])


def main() -> None:
    config = parse_config(BenchmarkConfig, description=__doc__)
    tables = dict(
        zip(
            get_args(Section),
            (covertype, peers, median_rule, matmul, scaling, wide, contention, startup),
            strict=True,
        )
    )
    measure("start_up")  # compiles the fused path, if this is the first ever run
    for section in config.sections:
        tables[section](config)


if __name__ == "__main__":
    sys.exit(report_errors(main))

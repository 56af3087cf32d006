"""`bayes-svgd train`: choosing the task, its settings and its run folder."""

import argparse
import dataclasses
import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bayes_svgd._core.archive import RunError
from bayes_svgd.cli.config import (
    ConfigError,
    Parser,
    add_flags,
    as_dict,
    build_config,
    given_settings,
    read_yaml,
    to_yaml,
)
from bayes_svgd.cli.presets import DEMO, PresetConfig, build_preset_config
from bayes_svgd.tables.errors import naming_flags
from bayes_svgd.training.ranks import Ranks, join_ranks
from bayes_svgd.training.run_folder import MANIFEST, Manifest, RunFolder, is_vacant, read_manifest
from bayes_svgd.training.threads import torch_threads

TABLE = "table"
# These change no result; the data is compared by its content, so it may move.
FREE_ON_RESUME = ("out", "progress", "checkpoint_every", "data")
SWITCHES = {
    "resume": "go on with the run in --out from its last checkpoint, with the settings it began with",
    "overwrite": "replace the run in --out",
    "print_config": "print every setting as YAML, and stop",
}


@naming_flags()
def main(argv: Sequence[str], *, preset: str | None = None, prog: str = "bayes-svgd train") -> None:
    """Train the task that `argv` describes; `preset` fixes it, for a script."""
    if "-h" in argv or "--help" in argv:
        tasks = [DEMO] if preset or "--preset" in argv else [TABLE, DEMO]
        print("\n".join(_parser(task, prog).format_help() for task in tasks))
        return
    with join_ranks() as ranks:
        plan = ranks.on_first(lambda: _plan(argv, preset, prog, ranks))
        if plan is not None:
            _carry_out(*plan, ranks, prog)


def _carry_out(config: Any, folder: RunFolder, ranks: Ranks, prog: str) -> None:
    try:
        if folder.manifest.task == TABLE:
            from bayes_svgd.cli import table

            table.run(config, folder)
        else:
            from bayes_svgd.cli import logistic

            with torch_threads(config.threads):
                logistic.run(config, folder, ranks)
        ranks.on_first(folder.finish)
    except KeyboardInterrupt:
        if not folder.has_begun:
            raise
        raise KeyboardInterrupt(
            f"go on with: {prog} --resume --out {shlex.quote(str(folder.path))}"
        ) from None
    finally:
        folder.release()
    if ranks.is_first:
        print(f"Wrote the run to {folder.path}")


def _plan(argv: Sequence[str], preset: str | None, prog: str, ranks: Ranks) -> tuple[Any, RunFolder] | None:
    """The settings and the folder, or None if there is nothing to train. Writes nothing."""
    hints = _hints(argv, prog)
    if hints["resume"] and hints["overwrite"]:
        raise ConfigError("--resume keeps the run and --overwrite replaces it: pass only one.")
    if (hints["resume"] or hints["overwrite"]) and not hints.get("out"):
        raise ConfigError("--resume and --overwrite need --out, to say which run.")
    earlier = read_manifest(Path(str(hints["out"])).expanduser()) if hints["resume"] else None
    task = preset or _named_task(hints, earlier)
    if earlier is not None and earlier.task != task:
        raise RunError(f"{hints['out']} is a {earlier.task} run, and cannot go on as a {task} run.")
    if task == TABLE and ranks.size > 1:
        raise ConfigError("A table trains in one process: start it without torchrun.")

    given = given_settings(_parser(task, prog), argv)
    resume, overwrite, print_only = (given.pop(name) for name in SWITCHES)
    config = _build(task, (earlier.settings if earlier else {}) | given)
    if print_only:
        print(to_yaml(config), end="")
        return None
    settings = as_dict(config) | {"out": None, "data": config.data and os.path.abspath(config.data)}
    config = dataclasses.replace(config, out=config.out or _fresh_path(task))
    if earlier is not None:
        _check_unchanged(as_dict(_build(task, earlier.settings)), settings, config.out)
        if task == TABLE and "labels" not in earlier.settings:
            del settings["labels"]  # its absence marks a run that keeps the rules of release 0.1.0
        if earlier.finished:
            finished = RunFolder.open(config.out)
            for name in earlier.files:
                finished.verified(name)
            print(f"The run in {config.out} is already finished.")
            return None
    elif resume:
        # Killed before it wrote anything, the run starts over; a bare --resume must not start a demo.
        if preset is None and set(given) <= {"out", "progress", "checkpoint_every"}:
            raise RunError(f"{config.out} holds no run to resume (no {MANIFEST}). Repeat the first command.")
        print(f"{config.out} holds no run yet, so this one starts from the beginning.")
    folder = RunFolder(config.out, Manifest(task, settings), resume=resume, overwrite=overwrite)
    folder.check_room()
    return config, folder


def _parser(task: str, prog: str) -> Parser:
    if task == TABLE:
        from bayes_svgd.cli.table_settings import TableConfig

        parser = Parser(prog=prog, description="Fit your own table: give --data and --target.")
        add_flags(parser, TableConfig)
    else:
        parser = Parser(prog=prog, description="Bayesian logistic regression on a built-in data set.")
        add_flags(parser, PresetConfig)
    for name, help in SWITCHES.items():
        parser.add_argument("--" + name.replace("_", "-"), action="store_true", help=help)
    return parser


def _hints(argv: Sequence[str], prog: str) -> dict[str, Any]:
    """The few settings that decide which flags the others may be."""
    parser = Parser(prog=prog, add_help=False)
    for name in ("config", "preset", "data", "target", "out"):
        parser.add_argument(f"--{name}", default=argparse.SUPPRESS)
    for name in ("resume", "overwrite"):
        parser.add_argument(f"--{name}", action="store_true")
    flags = vars(parser.parse_known_args(argv)[0])
    return (read_yaml(flags["config"]) if "config" in flags else {}) | flags


def _named_task(hints: Mapping[str, Any], earlier: Manifest | None) -> str:
    if hints.get("preset"):
        return build_config(PresetConfig, {"preset": hints["preset"]}).preset
    if hints.get("target"):
        return TABLE
    if earlier is not None:
        return earlier.task
    if hints.get("data"):
        is_covertype = Path(str(hints["data"])).name.lower().startswith(("covtype.", "covertype."))
        return "covertype" if is_covertype else TABLE
    return DEMO


def _build(task: str, settings: Mapping[str, Any]) -> Any:
    if task == TABLE:
        from bayes_svgd.cli.table_settings import TableConfig

        return build_config(TableConfig, settings)
    if settings.get("preset", task) != task:
        raise ConfigError(f"This runs the {task} preset; for {settings['preset']} use 'bayes-svgd train'.")
    return build_preset_config({**settings, "preset": task})


def _check_unchanged(before: Mapping[str, Any], now: Mapping[str, Any], out: Path) -> None:
    changes = [
        f"{key} was {before[key]} and is now {value}"
        for key, value in now.items()
        if key not in FREE_ON_RESUME and before[key] != value
    ]
    if changes:
        raise RunError(
            f"Cannot resume {out} with other settings: {'; '.join(changes)}. Leave them out, or start a "
            "new run."
        )


def _fresh_path(task: str) -> Path:
    number = 1
    while (path := Path("runs", f"{task}-{number}")).is_file() or not is_vacant(path):
        number += 1
    return path

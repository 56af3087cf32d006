"""Liu & Wang's regression network on UCI tables, beside one network and a deep ensemble."""

import hashlib
import itertools
import sys
from collections.abc import Sequence
from functools import partial

from common.runs import CONFIGS
from common.sweep import Run, Sweep
from networks import regression_report
from networks.regression import Recipe, UciConfig, fit_and_score, recipes, split_table
from tqdm import tqdm

from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import ConfigError, parse_config, to_yaml
from bayes_svgd.diagnostics import plots
from bayes_svgd.tables.reading import read_numbers
from bayes_svgd.training.archive import write_text

# What a stored run depends on beyond its split and recipe, which can both be added to later.
SHARED = (
    "hidden",
    "particles",
    "rows_per_step",
    "steps",
    "initial_prior_sd",
    "prior_lr_factor",
    "evaluations",
)


def main(argv: Sequence[str] | None = None) -> None:
    config = parse_config(UciConfig, argv, default_file=CONFIGS / "uci.yaml", description=__doc__)
    if config.data is None or not config.sets:
        raise ConfigError("Pass --data FOLDER, which holds NAME.txt for each of --sets; see data/README.md.")
    if not config.ensemble_lrs and not config.fixed_prior_ensemble_lrs:
        raise ConfigError("The deep ensemble is the baseline: give ensemble_lrs at least one value.")
    tables = {name: read_numbers(config.data / f"{name}.txt") for name in config.sets}
    settings = {key: getattr(config, key) for key in SHARED}
    sweeps = {
        name: Sweep(
            config.out / f"{name}.json", {**settings, "data": hashlib.sha256(table.tobytes()).hexdigest()}
        )
        for name, table in tables.items()
    }

    runs: dict[str, list[dict[Recipe, Run]]] = {name: [{} for _ in range(config.splits)] for name in tables}
    jobs = list(itertools.product(range(config.splits), tables, recipes(config)))
    for split, name, recipe in tqdm(jobs, unit="run", disable=None):
        compute = partial(fit_and_score, config, recipe, split_table(tables[name], split), split)
        runs[name][split][recipe] = sweeps[name].run(compute, split=split, recipe=recipe)

    outcomes = {name: regression_report.choose(splits) for name, splits in runs.items()}
    report = regression_report.table(outcomes)
    write_text(config.out / "config.yaml", to_yaml(config))
    write_text(config.out / "results.md", report)
    plots.save(regression_report.plot(outcomes), config.out / "uci.png")
    print(report, end="")


if __name__ == "__main__":
    sys.exit(report_errors(main))

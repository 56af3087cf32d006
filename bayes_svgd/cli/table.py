"""`bayes-svgd train --data FILE --target COLUMN`: a user's own table, from the file to a run folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from bayes_svgd.cli.settings import RunConfig
from bayes_svgd.cli.table_file import PREPROCESSING, FileConfig, say
from bayes_svgd.config import ConfigError, option

if TYPE_CHECKING:
    from bayes_svgd.data.examples import Examples
    from bayes_svgd.training.run_folder import RunFolder


@dataclass(frozen=True)
class _Columns:
    data: Path | None = option(None, "CSV, TSV, text, xlsx, Parquet or LIBSVM file, compressed or not")
    target: str | None = option(None, "column to predict: a name, a position from 1, first or last")
    task: Literal["auto", "classification", "regression"] = option("auto", "what kind of target it is")
    drop: tuple[str, ...] = option((), "columns to leave out")
    categorical: tuple[str, ...] = option((), "columns to read as categories")
    numeric: tuple[str, ...] = option((), "columns to read as numbers; text in them counts as missing")
    missing: tuple[str, ...] = option((), "more values that mean missing, such as -999 or unknown")


@dataclass(frozen=True)
class TableConfig(RunConfig, FileConfig, _Columns):
    test_fraction: float = option(0.2, "share of rows held out; 0 trains on all", minimum=0, below=1)
    hidden: tuple[int, ...] = option((), "sizes of hidden layers; none makes a linear model", minimum=1)
    sampler: Literal["auto", "whitened", "noisy", "svgd", "gb"] = option(
        "auto", "auto picks a calibrated one"
    )
    particles: int | None = option(None, "number of particles (default: to suit the model)", minimum=2)
    steps: int | None = option(None, "most steps to take (default: to suit the sampler)", minimum=1)
    batch_size: int | None = option(None, "rows in a minibatch (default: to suit the table)", minimum=1)
    lr: float | None = option(None, "step size (default: to suit the sampler)", above=0)


def read_examples(config: TableConfig) -> "Examples":
    from bayes_svgd.data.errors import about
    from bayes_svgd.data.examples import prepare_examples
    from bayes_svgd.data.reading import read_table

    if config.data is None:
        raise ConfigError("--target needs a table: pass --data FILE.")
    table = read_table(config.data, config.read_options([config.target] if config.target else []))
    with about(config.data):
        return prepare_examples(
            table,
            config.target,
            task=config.task,
            kinds={"drop": config.drop, "categorical": config.categorical, "numeric": config.numeric},
            missing=config.missing,
            test_fraction=config.test_fraction,
            seed=config.seed,
        )


def run(config: TableConfig, folder: "RunFolder") -> None:
    """Read and check the table, fit an estimator to its training rows, and write the results."""
    examples = read_examples(config)
    report = "\n".join(examples.report)
    say(f"Read {config.data}. {report}")

    # Only now, so that a bad file is refused without the wait for scikit-learn.
    from bayes_svgd.cli.table_fit import fit_estimator
    from bayes_svgd.cli.table_results import write_results

    estimator = fit_estimator(config, examples, folder)
    folder.write_json(PREPROCESSING, examples.schema.to_dict())
    left_out = "".join(f"{place}: {cause}\n" for place, cause in examples.left_out.items())
    folder.write_text("report.txt", report + "\n" + (left_out and f"Every row left out:\n{left_out}"))
    write_results(estimator, examples, folder)

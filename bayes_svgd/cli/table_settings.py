"""The settings of a run on a user's table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bayes_svgd.cli.config import option
from bayes_svgd.cli.settings import RunConfig
from bayes_svgd.cli.table_file import FileConfig


@dataclass(frozen=True)
class _Columns:
    data: Path | None = option(
        None, "CSV, TSV, text, xlsx, Parquet, ARFF, Stata or LIBSVM file, compressed or not"
    )
    target: str | None = option(None, "column to predict: a name, a position from 1, first or last")
    exposure: str | None = option(None, "for counts: the column of the time or size that each was taken over")
    task: Literal["auto", "classification", "regression"] = option("auto", "what kind of target it is")
    drop: tuple[str, ...] = option((), "columns to leave out")
    categorical: tuple[str, ...] = option((), "columns to read as categories")
    numeric: tuple[str, ...] = option((), "columns to read as numbers; text in them counts as missing")
    missing: tuple[str, ...] = option((), "more values that mean missing, such as -999 or unknown")
    labels: Literal["auto", "exact", "merge"] = option(
        "auto", "spellings such as Yes and yes are one label: where beyond doubt, never, or always"
    )


@dataclass(frozen=True)
class TableConfig(RunConfig, FileConfig, _Columns):
    test_fraction: float = option(0.2, "share of rows held out; 0 trains on all", minimum=0, below=1)
    family: Literal["normal", "lognormal", "student", "poisson", "negative_binomial"] | None = option(
        None, "how a regression's target is distributed; implies --task regression (default: normal)"
    )
    hidden: tuple[int, ...] = option((), "sizes of hidden layers; none makes a linear model", minimum=1)
    noise_per_row: bool = option(False, "let the network predict each row's noise too")
    sampler: Literal["auto", "whitened", "noisy", "svgd", "gb"] = option(
        "auto", "auto picks a calibrated one"
    )
    particles: int | None = option(None, "number of particles (default: to suit the model)", minimum=2)
    steps: int | None = option(None, "most steps to take (default: to suit the sampler)", minimum=1)
    batch_size: int | None = option(None, "rows in a minibatch (default: to suit the table)", minimum=1)
    lr: float | None = option(None, "step size (default: to suit the sampler)", above=0)

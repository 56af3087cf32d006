"""What the readers take and give."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_svgd.tables.cells import Cells
from bayes_svgd.tables.errors import DataError


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say about a file. Whatever is None is worked out from its contents."""

    encoding: str | None = None  # for a file that is not in Unicode
    delimiter: str | None = None  # one character; a space stands for any run of blanks
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    expected: tuple[str, ...] = ()  # column names, which help to find the header and the sheet
    missing: tuple[str, ...] = ()  # the user's marks for a missing value, which may be Stata's labels


@dataclass(frozen=True)
class Originals:
    """The text behind the columns of a long file that were read straight into numbers."""

    sample: pd.DataFrame  # the first rows
    decimal: str  # the mark they were read with
    read: Callable[[list[int]], pd.DataFrame]  # the columns at these places in the file


@dataclass
class Table:
    """A file's rows, indexed by their line or row number in it. For cells as written, see `as_written`."""

    frame: pd.DataFrame
    has_header: bool = True
    notes: list[str] = field(default_factory=list)  # how it was read, and what was skipped
    broken: dict[int, str] = field(default_factory=dict)  # rows of `frame` whose cells cannot be placed: why
    delimiter: str | None = None
    decimal: str | None = None  # as `Cells` takes it
    sparse: bool = False  # LIBSVM: a feature that is not mentioned is zero
    margin: int = 0  # blank columns to the left of `frame`
    originals: Originals | None = None
    weights: pd.Series | None = None  # ARFF: how many rows each stands for

    def as_written(self, names: Iterable[str], decimal: str | None) -> pd.DataFrame:
        """`frame`, with text in the named columns and in any that `decimal` could read as other numbers."""
        if self.originals is None:
            return self.frame
        kinds = {name: dtype.kind for name, dtype in self.frame.dtypes.items()}
        wanted = {name for name in names if kinds[name] != "O"}
        if (decimal or ".") != self.originals.decimal:
            wanted |= {name for name, kind in kinds.items() if kind == "f"}
        places = {name: place + self.margin for place, name in enumerate(kinds) if name in wanted}
        if not places:
            return self.frame
        texts, frame = self.originals.read(list(places.values())), self.frame.copy(deep=False)
        for name, place in places.items():
            frame[name] = texts[place]
        return frame

    @property
    def unit(self) -> str:
        return str(self.frame.index.name)

    def numbers(self, names: list[str], dtype: type = np.float64) -> np.ndarray:
        """These columns as [rows, columns], for data that must have a number in every cell."""
        for place, fault in self.broken.items():
            raise DataError(
                f"{self.unit} {place} {fault}. Mend it, or fetch the file again if it is cut short."
            )
        values: np.ndarray = np.empty((len(names), len(self.frame)), dtype=dtype)
        frame = self.as_written((), self.decimal)
        for column, name in zip(values, names, strict=True):
            cells = Cells(frame[name], self.decimal)
            with np.errstate(over="ignore"):
                column[:] = cells.numbers()
            if not np.isfinite(column).all():
                row = int(np.isfinite(column).argmin())
                raise DataError(f"{cells.cite(row)}, where a number is needed. Correct or delete that row.")
        return np.ascontiguousarray(values.T)

"""What the readers take and give."""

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


@dataclass
class Table:
    """A file's rows, indexed by their line or row number in it. Cells of text formats are still text."""

    frame: pd.DataFrame
    has_header: bool = True
    notes: list[str] = field(default_factory=list)  # how it was read, and what was skipped
    broken: dict[int, str] = field(default_factory=dict)  # rows of `frame` whose cells cannot be placed: why
    delimiter: str | None = None
    decimal: str | None = None  # as `Cells` takes it
    sparse: bool = False  # LIBSVM: a feature that is not mentioned is zero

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
        for column, name in zip(values, names, strict=True):
            cells = Cells(self.frame[name], self.decimal)
            with np.errstate(over="ignore"):
                column[:] = cells.numbers()
            if not np.isfinite(column).all():
                row = int(np.isfinite(column).argmin())
                raise DataError(f"{cells.cite(row)}, where a number is needed. Correct or delete that row.")
        return np.ascontiguousarray(values.T)

"""One column's cells, read as numbers or as labels. Each distinct text is parsed once."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_svgd.tables import spelling
from bayes_svgd.tables.errors import DataError, quoted


class Cells:
    """The cells of a Series of text or of typed values.

    `decimal` settles numbers such as 1.234 and 1,234 when the rest of the column does not: "." or "," is the
    decimal mark, "?" refuses both, and None takes the point as usual but refuses the comma. `missing` adds
    texts that stand for a missing value.
    """

    def __init__(self, column: pd.Series, decimal: str | None = None, missing: Collection[str] = ()) -> None:
        self.name, self.index = str(column.name), column.index
        try:
            self._codes, distinct = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # lists or dicts
            self._codes, distinct = pd.factorize(column.map(str), use_na_sentinel=False)
        self._undecided = np.zeros(len(distinct), dtype=bool)
        if distinct.dtype.kind in "iuf":
            values = distinct.to_numpy(dtype=float, na_value=np.nan)
            self._distinct, self._missing = distinct, np.isnan(values)
            self._values = np.where(np.isfinite(values), values, np.nan)
        else:
            self._distinct = [_as_text(value) for value in distinct.to_numpy(dtype=object)]
            self._values = self._parse(decimal)
            self._missing = self._among(spelling.MISSING)
        marks = [spelling.clean(mark) for mark in missing]
        if marks:
            numbers = [spelling.parse_number(mark)[decimal == ","] for mark in marks]
            self._missing |= self._among({mark.casefold() for mark in marks}) | np.isin(self._values, numbers)
            self._values[self._missing] = np.nan

    def _parse(self, decimal: str | None) -> np.ndarray:
        parsed = [spelling.parse_number(text) for text in self._distinct]
        point, comma = (np.array([number[side] for number in parsed], dtype=float) for side in (0, 1))
        both = ~np.isnan(point) & ~np.isnan(comma)
        shows_point, shows_comma = (~np.isnan(point) & ~both).any(), (~np.isnan(comma) & ~both).any()
        if shows_point != shows_comma:
            decimal = "." if shows_point else ","
        elif decimal not in (".", ","):
            # Where the point reading is the larger, the text has a comma.
            unsure = (point != comma) if decimal == "?" or shows_comma else (abs(point) > abs(comma))
            self._undecided = both & unsure
        first, second = (comma, point) if decimal == "," else (point, comma)
        values = np.where(np.isnan(first), second, first)
        currencies = [number.currency for number in parsed if number.currency]
        if len(set(currencies)) > 1:  # amounts in two currencies are not on one scale
            usual = max(sorted(set(currencies)), key=currencies.count)
            values[[number.currency not in ("", usual) for number in parsed]] = np.nan
        return values

    def _among(self, texts: Collection[str]) -> np.ndarray:
        found = np.zeros(len(self._values), dtype=bool)
        for code in np.flatnonzero(np.isnan(self._values)):
            found[code] = str(self._distinct[code]).casefold() in texts
        return found

    @cached_property
    def is_number(self) -> np.ndarray:
        return ~np.isnan(self._values)[self._codes]

    @cached_property
    def is_word(self) -> np.ndarray:
        """Rows that hold neither a finite number nor a mark for a missing one."""
        return (np.isnan(self._values) & ~self._missing & ~self._among(spelling.MISSING_NUMBER))[self._codes]

    def numbers(self) -> np.ndarray:
        """A float per row; NaN for a missing value or a word."""
        if self._undecided.any():
            row = int(self._undecided[self._codes].argmax())
            raise DataError(
                f"{self.cite(row)}, where the mark could set off decimals or thousands. Name the mark "
                "with --decimal point or --decimal comma."
            )
        return self._values[self._codes]

    @cached_property
    def _texts(self) -> np.ndarray:
        return np.array([_as_text(value) for value in self._distinct], dtype=object)

    def texts(self) -> np.ndarray:
        """The cleaned text of each row."""
        return self._texts[self._codes]

    def labels(self) -> np.ndarray:
        """A key per row that all spellings of a label share; "" for a missing value."""
        exact = abs(self._values) < 2**53  # longer codes differ in digits that a float drops
        keys = [
            "" if missing else spelling.number_text(value) if number else spelling.label_key(text)
            for text, value, number, missing in zip(
                self._texts, self._values, exact, self._missing, strict=True
            )
        ]
        return np.array(keys, dtype=object)[self._codes]

    def spellings(self) -> dict[str, list[str]]:
        """For each key of `labels`, how it is written, commonest first. Numbers have one spelling."""
        pairs = pd.DataFrame({"key": self.labels(), "text": self.texts()})
        pairs["text"] = pairs["text"].mask(self.is_number, pairs["key"])
        found: dict[str, list[str]] = {}
        for key, text in (
            pairs.groupby(["key", "text"]).size().sort_values(ascending=False, kind="stable").index
        ):
            found.setdefault(key, []).append(text)
        return found | {"": ["missing"]}

    def cite(self, row: int) -> str:
        """`line 7 of column 'age' holds 'ten'`, for the row at that position."""
        unit = "line" if self.index.name == "line" else "row"
        text = _as_text(self._distinct[self._codes[row]])
        return f"{unit} {self.index[row]} of column {quoted(self.name)} holds {quoted(text)}"


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return spelling.clean(value)
    if pd.isna(value):
        return ""
    return spelling.number_text(float(value)) if isinstance(value, float | np.floating) else str(value)

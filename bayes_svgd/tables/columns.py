"""How a column becomes features: as a number, as categories, or not at all."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_svgd.tables.cells import Cells
from bayes_svgd.tables.errors import DataError, counted, listed, quoted

MOST_LEVELS = 100  # rarer categories share one feature
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid)|id[ _.-].*|index|row( ?(no|number))?|unnamed(: 0| 1))|.*[a-z](Id|ID)"
)
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d\d(\d\d)?)([ T].*)?|\d\d?:\d\d(:\d\d)?")
_LARGEST = 1e100  # squares and sums of squares stay finite


@dataclass(frozen=True)
class Encoded:
    values: np.ndarray  # [rows, features]
    remarks: dict[int, str]  # by position: rows whose cell was of no use


@dataclass(frozen=True)
class Numeric:
    """Itself, with the training median where it is missing, and a 0/1 feature for that if training saw it."""

    name: str
    description: str
    median: float
    flags_missing: bool

    @property
    def feature_names(self) -> list[str]:
        return [self.name, f"{self.name} is missing"][: 1 + self.flags_missing]

    def encode(self, cells: Cells) -> Encoded:
        values = checked_numbers(cells)
        absent = np.isnan(values)
        remarks = (
            {}
            if self.flags_missing
            else dict.fromkeys(np.flatnonzero(absent).tolist(), f"{self.name} is missing")
        )
        if cells.is_word.any():
            texts = cells.texts()
            for row in np.flatnonzero(cells.is_word).tolist():
                remarks[row] = f"{self.name} is not a number: {quoted(texts[row])}"
        features = [np.where(absent, self.median, values), absent]
        return Encoded(np.column_stack(features[: 1 + self.flags_missing]), remarks)


@dataclass(frozen=True)
class Categorical:
    """A 0/1 feature for each level but the first, the commonest. An unseen level gets the training shares."""

    name: str
    description: str
    keys: list[str]
    levels: list[str]
    rare_keys: list[str]  # together they are one more level
    shares: list[float]

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name} = {level}" for level in self.levels[1:]]

    def encode(self, cells: Cells) -> Encoded:
        found = pd.Index(self.keys + self.rare_keys, dtype=object).get_indexer(cells.labels())
        values = (np.minimum(found, len(self.keys))[:, None] == np.arange(1, len(self.levels))).astype(float)
        values[found < 0] = self.shares[1:]
        texts = cells.texts()
        remarks = {
            row: f"{self.name} was not seen in training: {quoted(texts[row])}"
            if texts[row]
            else f"{self.name} is missing"
            for row in np.flatnonzero(found < 0).tolist()
        }
        return Encoded(values, remarks)


@dataclass(frozen=True)
class LeftOut:
    name: str
    description: str
    is_id: bool = False


Column = Numeric | Categorical | LeftOut


def checked_numbers(cells: Cells) -> np.ndarray:
    values = cells.numbers()
    if (huge := abs(values) > _LARGEST).any():
        raise DataError(f"{cells.cite(int(huge.argmax()))}, which is too large to compute with. Correct it.")
    return values


def holds_numbers(cells: Cells, fix: str) -> bool:
    """Whether a column is numeric. One that is, but for a few words, is refused: `fix` says what to do."""
    numbers, words = int(cells.is_number.sum()), int(cells.is_word.sum())
    if not numbers or not words:
        return numbers > 0
    labels = cells.labels()
    word_counts = pd.Series(labels[cells.is_word]).value_counts()
    few_numbers = len(set(labels[cells.is_number])) <= 10
    if numbers < words:
        is_text = few_numbers or len(word_counts) > 2
    else:
        extend_scale = words > 0.2 * len(labels) or all(re.search(r"\d", word) for word in word_counts.index)
        are_levels = few_numbers and word_counts.min() >= 3 and extend_scale  # 0, 1, 2, 3+
        are_codes = len(word_counts) > 5 and words > 0.1 * (numbers + words)  # ticket numbers
        is_text = are_levels or are_codes
    if is_text:
        return False
    others = f" ({counted(words, 'cell')} in all)" if words > 1 else ""
    raise DataError(f"{cells.cite(int(cells.is_word.argmax()))} among numbers{others}. {fix}")


def fit_column(cells: Cells, rows: np.ndarray, kind: str | None, fix: str) -> Column:
    """Decide the kind from all cells, unless `kind` gives it; take medians and levels from `rows` alone."""
    if kind == "numeric":
        return _fit_numeric(cells, rows)
    if kind is None:
        if holds_numbers(cells, fix):
            values = cells.numbers()
            whole = (values[cells.is_number] % 1 == 0).all()
            if whole and _counts_rows(values):
                return LeftOut(cells.name, "left out: it counts the rows", is_id=True)
            if not (whole and _ID_NAME.fullmatch(cells.name)):
                return _fit_numeric(cells, rows)
        if reason := _not_categories(cells):
            return reason
    return _fit_categorical(cells, rows, MOST_LEVELS if kind is None else len(rows))


def _counts_rows(values: np.ndarray) -> bool:
    """1, 2, 3, ... in any order, with at most the few gaps that rows left out would make."""
    spans_rows = values.min() in (0, 1, 2) and values.max() <= 1.1 * len(values)
    return len(values) >= 10 and spans_rows and len(np.unique(values)) == len(values)


def _fit_numeric(cells: Cells, rows: np.ndarray) -> Column:
    everything = checked_numbers(cells)
    values = pd.Series(everything[rows])
    flags_missing = bool(values.hasnans)
    if values.nunique() + flags_missing < 2:
        return _uninformative(cells.name, empty=not cells.is_number.any())
    description = f"numbers from {np.nanmin(everything):g} to {np.nanmax(everything):g}"
    if absent := int(np.isnan(everything).sum()):
        words = f" ({cells.is_word.sum():,} of them text)" if cells.is_word.any() else ""
        description += f"; {absent:,} missing{words}, filled with the median {values.median():g}"
    return Numeric(cells.name, description, float(values.median()), flags_missing)


def _uninformative(name: str, *, empty: bool) -> LeftOut:
    return LeftOut(
        name, "left out: it is empty" if empty else "left out: it is constant in the training rows"
    )


def _not_categories(cells: Cells) -> LeftOut | None:
    labels = cells.labels()
    filled = labels[labels != ""]
    distinct = pd.unique(filled)
    if len(distinct) > 12 and all(_DATE.fullmatch(label.upper()) for label in distinct[:100]):
        return LeftOut(cells.name, "left out: dates or times; to use them, turn them into numbers")
    if len(distinct) > max(20, len(filled) / 2) or len(distinct) > max(5, 0.8 * len(filled)):
        is_id = len(distinct) == len(labels) or bool(_ID_NAME.fullmatch(cells.name))
        mixed = ", some of them numbers" if cells.is_number.any() and cells.is_word.any() else ""
        cause = f"an id or free text ({len(distinct):,} different values in {len(filled):,} cells{mixed})"
        return LeftOut(cells.name, f"left out: {cause}", is_id)
    return None


def _fit_categorical(cells: Cells, rows: np.ndarray, most_levels: int) -> Column:
    labels = cells.labels()
    counts = pd.Series(labels[rows]).value_counts().sort_index().sort_values(ascending=False, kind="stable")
    if len(counts) < 2:
        return _uninformative(cells.name, empty=not labels.any())
    spellings = cells.spellings()
    keys, rare_keys = list(counts.index[:most_levels]), list(counts.index[most_levels:])
    levels = [spellings[key][0] if key else "(missing)" for key in keys]
    shares = (counts.iloc[:most_levels] / len(rows)).tolist()
    description = f"{len(counts):,} categories, against {quoted(levels[0])}"
    if rare_keys:
        levels.append("(rare)")
        shares.append(1 - sum(shares))
        description += f"; the {len(rare_keys):,} rarest are pooled"
    if cells.is_number.any() and cells.is_word.any():
        description += f"; it mixes numbers with text such as {quoted(cells.texts()[cells.is_word.argmax()])}"
    if absent := int((labels == "").sum()):
        description += f"; {absent:,} missing"
    return Categorical(cells.name, description + merged_spellings(spellings), keys, levels, rare_keys, shares)


def merged_spellings(spellings: dict[str, list[str]]) -> str:
    merged = [texts for texts in spellings.values() if len(texts) > 1]
    others = f", and likewise {len(merged) - 1:,} more" if len(merged) > 1 else ""
    return f"; {listed(merged[0])} count as one{others}" if merged else ""

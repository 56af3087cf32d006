"""The column to predict: classes or a number."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_svgd.tables import limits
from bayes_svgd.tables.cells import Cells
from bayes_svgd.tables.columns import checked_numbers, holds_numbers, merged_spellings
from bayes_svgd.tables.errors import DataError, quoted

_MOST_CLASS_CODES = 20


@dataclass(frozen=True)
class Target:
    values: np.ndarray  # numbers, or positions in `classes`; NaN where the target is missing
    classes: list[str] | None
    description: str


def read_target(cells: Cells, task: str = "auto") -> Target:
    """`task` is "classification", "regression" or "auto".

    "auto" takes text, two values, or whole numbers that count up from -1, 0 or 1 as classes.
    """
    if task == "classification":
        return _classes(cells, by_number=bool(cells.is_number.any()) and not cells.is_word.any())
    fix = "Correct it, or use --missing TEXT to leave such rows out, or --task classification."
    if not holds_numbers(cells, fix):
        if task == "regression" and cells.is_word.any():
            raise DataError(
                f"--task regression needs numbers, but {cells.cite(int(cells.is_word.argmax()))}."
            )
        return _classes(cells, by_number=False)
    values = checked_numbers(cells)
    distinct = np.unique(values[cells.is_number])
    few_whole = len(distinct) <= _MOST_CLASS_CODES and (distinct % 1 == 0).all()
    are_codes = few_whole and distinct[0] in (-1, 0, 1) and (np.diff(distinct) == 1).all()
    if len(distinct) == 1 or (task == "auto" and len(distinct) == 2):
        return _classes(cells, by_number=True)
    if task == "auto" and are_codes and cells.is_number.sum() >= 3 * len(distinct):
        return _classes(cells, by_number=True, hint="; if they are amounts, use --task regression")
    hint = "; if they are classes, use --task classification" if few_whole and task == "auto" else ""
    return Target(values, None, f"regression on numbers from {distinct[0]:g} to {distinct[-1]:g}{hint}")


def _classes(cells: Cells, *, by_number: bool, hint: str = "") -> Target:
    labels = np.where(cells.is_number, cells.labels(), "") if by_number else cells.labels()
    counts = pd.Series(labels[labels != ""], dtype=object).value_counts()
    subject = f"the target {quoted(cells.name)}"
    if counts.empty:
        raise DataError(f"{subject} is empty in every row. Choose another column.")
    spellings = cells.spellings()
    if len(counts) == 1:
        raise DataError(
            f"{subject} has only one class or value, {quoted(spellings[counts.index[0]][0])}, so there is "
            "nothing to learn. Add rows with another, or choose another column."
        )
    if len(counts) > limits.MAX_CLASSES:
        raise DataError(
            f"{subject} has {len(counts):,} classes, and the limit is {limits.MAX_CLASSES}. Check that it is "
            "the right column."
        )
    if counts.iloc[-1] == 1:
        row = int((labels == counts.index[-1]).argmax())
        advice = ", or use --task regression" if by_number else ""
        raise DataError(
            f"{cells.cite(row)}, a class that no other row has. Correct it, or leave that row out with "
            f"--missing {quoted(cells.texts()[row])}{advice}."
        )
    keys = sorted(counts.index, key=float if by_number else str)
    positions = pd.Index(keys, dtype=object).get_indexer(labels)
    classes = [spellings[key][0] for key in keys]
    shown = ", ".join(f"{quoted(spellings[key][0])} ({counts[key]:,})" for key in keys[:10])
    more = ", ..." if len(keys) > 10 else ""
    description = f"{len(keys)} classes: {shown}{more}{merged_spellings(spellings)}{hint}"
    return Target(np.where(positions < 0, np.nan, positions), classes, description)

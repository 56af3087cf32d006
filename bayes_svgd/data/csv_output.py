"""Writing a CSV that a spreadsheet opens as it is meant."""

import re
from pathlib import Path

import pandas as pd

from bayes_svgd._files import atomic_write

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_SIGNED_NUMBER = re.compile(r"[-+]\d+(\.\d+)?([eE][-+]?\d+)?")


def as_text(value: object) -> object:
    """An apostrophe before text that a spreadsheet would run as a formula. Numbers stay numbers."""
    if isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value):
        return "'" + value
    return value


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write atomically, without the index."""
    safe = frame.apply(lambda column: column if column.dtype.kind in "iufb" else column.map(as_text))
    text = safe.to_csv(index=False, header=[as_text(name) for name in frame.columns], lineterminator="\n")
    with atomic_write(path) as file:
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))  # Excel needs the mark for UTF-8

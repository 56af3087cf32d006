"""LIBSVM's sparse text: a label, then `index:value` for each feature that is not zero."""

import io
import re

import numpy as np
import pandas as pd

from bayes_svgd.tables import limits
from bayes_svgd.tables.errors import DataError, first_line, quoted
from bayes_svgd.tables.reading.table import Table

LABEL = "label"
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_PAIR = rf"\d{{1,9}}:(?:{_NUMBER}|nan)"
_LINE = re.compile(rf"(?:{_NUMBER}|{_PAIR})(?:\s+qid:\d+)?(?:\s+{_PAIR})*")
_UNLABELLED = re.compile(r"\n[ \t]*(?=\d+:)")


def feature_name(index: int) -> str:
    return f"feature {index}"


def _content(line: str) -> str:
    return line.partition("#")[0].strip()


def is_libsvm(text: str) -> bool:
    lines = [content for line in text[: 1 << 16].split("\n")[:50] if (content := _content(line))]
    fitting = [line for line in lines if _LINE.fullmatch(line.rstrip(":+-e"))]  # the last may be cut
    if not any(":" in line for line in fitting) or 2 * len(fitting) < len(lines):
        return False
    return fitting[0] is lines[0] or any(line.count(":") > 1 for line in fitting)  # not a table of times


def read_libsvm(text: str) -> Table:
    """Features keep the numbers that the file gives them, so files counted from 0 and from 1 never shift."""
    from sklearn.datasets import load_svmlight_file

    text = _UNLABELLED.sub("\nnan ", "\n" + text.replace("\xa0", " "))[1:]
    try:
        sparse, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise DataError(_first_fault(text) or f"it is not valid LIBSVM ({first_line(error)}).") from error
    positions, used = pd.factorize(sparse.indices, sort=True)
    limits.check_shape(len(labels), len(used))
    values = np.zeros((len(used) + 1, len(labels)))
    values[0] = labels
    values[positions + 1, np.repeat(np.arange(len(labels)), np.diff(sparse.indptr))] = sparse.data
    lines = [number for number, line in enumerate(text.split("\n"), 1) if _content(line)]
    frame = pd.DataFrame(
        values.T, index=pd.Index(lines, name="line"), columns=[LABEL, *map(feature_name, used)], copy=False
    )
    return Table(frame, notes=["It is in LIBSVM's format."], sparse=True)


def _first_fault(text: str) -> str | None:
    for number, line in enumerate(text.split("\n"), 1):
        content = _content(line).removeprefix("nan ")
        if content and not _LINE.fullmatch(content):
            return f"line {number} ({quoted(content)}) is not LIBSVM's 'label index:value ...'. Mend it."
        indices = [int(index) for index in re.findall(r"(\d+):", content)]
        if indices != sorted(set(indices)):
            return f"line {number} has feature numbers that repeat or fall, and LIBSVM needs them rising."
    return None

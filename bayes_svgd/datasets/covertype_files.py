"""The forms in which Covertype is published, read into arrays."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_svgd.tables.errors import DataError, about, either, first_line, listed
from bayes_svgd.tables.reading import libsvm, parse_table
from bayes_svgd.tables.reading.archives import unpacked_bytes
from bayes_svgd.tables.reading.table import ReadOptions, Table
from bayes_svgd.tables.spelling import matching_names

LABEL = "Cover_Type"
FEATURES = [
    "Elevation",
    "Aspect",
    "Slope",
    "Horizontal_Distance_To_Hydrology",
    "Vertical_Distance_To_Hydrology",
    "Horizontal_Distance_To_Roadways",
    "Hillshade_9am",
    "Hillshade_Noon",
    "Hillshade_3pm",
    "Horizontal_Distance_To_Fire_Points",
    *(f"Wilderness_Area{number}" for number in range(1, 5)),
    *(f"Soil_Type{number}" for number in range(1, 41)),
]
FEATURES_FROM_0 = [  # as scikit-learn numbers them
    *FEATURES[:10],
    *(f"Wilderness_Area_{number}" for number in range(4)),
    *(f"Soil_Type_{number}" for number in range(40)),
]


def read_covertype(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Features [rows, 54] as float32, and cover types [rows] from 1 to 7."""
    with about(path):
        data = unpacked_bytes(path)
        if data.startswith(b"MATLAB"):
            table = _read_matlab(data)
        else:
            table = parse_table(data, ReadOptions(expected=(LABEL, *FEATURES)))
        names = _sparse_columns(table) if table.sparse else _dense_columns(table)
        values = table.numbers(names, np.float32)
        labels = values[:, -1]
        valid = np.isin(labels, range(1, 8))
        if not valid.all():
            row = valid.argmin()
            raise DataError(
                f"{table.unit} {table.frame.index[row]} has the label {labels[row]:g} in {names[-1]!r}, but "
                f"cover types are 1 to 7.{_if_not_covertype()}"
            )
        if (labels == labels[0]).all():
            raise DataError(f"every row has cover type {labels[0]:g}, so there is nothing to learn.")
    return values[:, :-1], labels.astype(np.uint8)


def _if_not_covertype() -> str:
    return either(" For a table of your own, use --target.", "")


def _read_matlab(data: bytes) -> Table:
    """Liu & Wang's file: one matrix, `covtype`, with the label first."""
    from scipy.io import loadmat

    try:
        contents = loadmat(io.BytesIO(data))
    except Exception as error:  # scipy raises many kinds on a damaged file
        raise DataError(
            f"this MATLAB file is truncated, damaged or of version 7.3 ({first_line(error)}). Fetch it again."
        ) from error
    matrix = contents.get("covtype", np.empty(0))
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    if matrix.shape[1:] != (len(FEATURES) + 1,) or not len(matrix) or matrix.dtype.kind not in "iuf":
        found = listed(f"{key} {value.shape}" for key, value in contents.items() if not key.startswith("__"))
        raise DataError(f"it needs a matrix 'covtype' of 55 columns, but holds {found or 'nothing'}.")
    rows = pd.RangeIndex(1, len(matrix) + 1, name="row")
    return Table(pd.DataFrame(matrix, index=rows, columns=[LABEL, *FEATURES], copy=False))


def _sparse_columns(table: Table) -> list[str]:
    first = 0 if libsvm.feature_name(0) in table.frame else 1
    names = [*(libsvm.feature_name(first + place) for place in range(len(FEATURES))), libsvm.LABEL]
    if surplus := [name for name in table.frame if name not in names]:
        raise DataError(f"it has {listed(surplus, 2)}, past Covertype's 54.{_if_not_covertype()}")
    table.frame = table.frame.reindex(columns=names, fill_value=0.0)
    return names


def _dense_columns(table: Table) -> list[str]:
    """The features, then the label: by name where the header has the usual ones, or else by position."""
    columns = list(table.frame.columns)
    features = FEATURES_FROM_0 if matching_names("Soil_Type0", columns) else FEATURES
    found = {name: matching_names(name, columns) for name in (*features, LABEL)}
    absent = [name for name, matches in found.items() if len(matches) != 1]
    if not absent:
        return [matches[0] for matches in found.values()]
    if len(absent) < len(FEATURES) / 2:
        raise DataError(f"it lacks Covertype's {listed(absent)}. Use a file with all features and the label.")
    if len(columns) == len(found) + 1 and table.frame[columns[0]].is_unique:  # a row number
        columns = columns[1:]
    if len(columns) != len(found):
        raise DataError(
            f"it has {len(columns)} columns, but Covertype has 54 features and a label.{_if_not_covertype()}"
        )
    label = found[LABEL][0] if found[LABEL] else columns[-1]
    return [*(name for name in columns if name != label), label]

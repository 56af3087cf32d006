"""xlsx and Parquet, whose readers are in the `tables` extra."""

import importlib
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import pandas as pd

from bayes_svgd.tables import limits
from bayes_svgd.tables.errors import DataError, either, first_line, listed, quoted
from bayes_svgd.tables.reading.layout import check_unique, find_table
from bayes_svgd.tables.reading.table import ReadOptions, Table
from bayes_svgd.tables.spelling import clean, matching_names, number_text


@contextmanager
def library(module: str, kind: str) -> Iterator[ModuleType]:
    """The module that reads this kind of file. Its errors become a `DataError`."""
    try:
        reader = importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise DataError(f"reading {kind} needs {package}. Install it with: pip install {package}") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which hold no data
            yield reader
    except (DataError, MemoryError):
        raise
    except Exception as error:  # these libraries raise a dozen kinds on a damaged file
        raise DataError(
            f"this {kind} file is truncated or damaged ({first_line(error)}). Copy or save it again."
        ) from error


def read_parquet(data: bytes) -> Table:
    with library("pyarrow.parquet", "Parquet") as parquet:
        file = parquet.ParquetFile(io.BytesIO(data))
        limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
        limits.check_bytes(
            sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        )
        frame = file.read().to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    return typed_table(frame, "It is a Parquet file.")


def typed_table(frame: pd.DataFrame, note: str) -> Table:
    if frame.empty:
        raise DataError("it holds no rows.")
    names = [clean(str(name)) for name in frame.columns]
    check_unique(names)
    frame = frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
    return Table(frame, notes=[note])


def read_workbook(data: bytes, options: ReadOptions) -> Table:
    """The sheet asked for; or else the first visible one with an expected column; or else the largest."""
    tables: dict[str, Table] = {}
    faults = []
    with library("openpyxl", "xlsx") as openpyxl:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        wanted = matching_names(options.sheet, book.sheetnames) if options.sheet else titles
        if not wanted:
            raise DataError(f"it has no sheet {quoted(options.sheet)}. Its sheets are {listed(titles, 30)}.")
        for title in wanted:
            try:
                table = tables[title] = _read_sheet(book[title], options)
            except DataError as error:
                faults.append(f"in sheet {quoted(title)}, {error}")
                continue
            if any(matching_names(name, table.frame.columns) for name in options.expected):
                tables, faults = {title: table}, []
                break
    if not tables or (faults and all(table.frame.shape[1] < 2 for table in tables.values())):
        raise DataError(faults[0])
    title = max(tables, key=lambda title: tables[title].frame.size)
    others = [other for other in titles if other != title]
    choice = f" ({either('--sheet picks another', 'the others')}: {listed(others)})" if others else ""
    tables[title].notes.insert(0, f"It is an xlsx workbook, read from sheet {quoted(title)}{choice}.")
    return tables[title]


def _read_sheet(sheet: Any, options: ReadOptions) -> Table:
    # Row by row, not through pandas.read_excel: that fills in the whole rectangle up to the farthest cell.
    sheet.reset_dimensions()
    rows, width = {}, 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        row = ["" if v is None else number_text(v) if isinstance(v, float) else str(v) for v in values]
        while row and not row[-1]:
            row.pop()
        if row:
            rows[number], width = row, max(width, len(row))
            limits.check_shape(len(rows), width)
    if not rows:
        raise DataError("it holds no rows.")
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    grid = pd.DataFrame(padded, index=pd.Index(list(rows), name="row"), dtype=object)
    return find_table(grid, pd.Series(width, grid.index), options)

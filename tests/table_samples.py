"""A small made-up table, and the ways in which the tests save it."""

import csv
import io

import numpy as np

HEADER = ["age", "home town", "income", "bought"]
TOWNS = ["Zürich", "São Paulo", "Oslo, Norway"]


def sample_rows(count=40, seed=0):
    generator = np.random.default_rng(seed)
    ages = generator.integers(18, 80, count)
    incomes = generator.uniform(900, 4000, count).round(2)
    bought = generator.random(count) < 1 / (1 + np.exp(-(ages - 50) / 10))
    return [
        [int(ages[i]), TOWNS[i % 3], float(incomes[i]), "yes" if bought[i] else "no"] for i in range(count)
    ]


ROWS = sample_rows()


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def save(folder, content, name="table.csv"):
    """Write bytes, text, or rows."""
    content = content if isinstance(content, bytes | str) else as_csv(content)
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def changed(rows, row, column, value):
    rows = [list(cells) for cells in rows]
    rows[row][column] = value
    return rows

"""Two ways to cut a step into cache-sized pieces: by rows, or by columns for very wide particles.

A step has two phases, and the first writes nothing: `prepare` checks the sources and finds the middle
distances that the bandwidth needs; `move` updates the tensors.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from bayes_svgd.kernels.bandwidth import MEDIAN_POINTS, median_subset
from bayes_svgd.kernels.distances import near_ratio
from bayes_svgd.stein.fused import WIDE_COLUMNS, passes
from bayes_svgd.stein.fused.layout import (
    POSITION,
    SOURCE_POSITION,
    TILE_ROWS,
    Array,
    Integers,
    Packed,
    Tile,
    aligned_zeros,
    new_packed,
    new_tile,
    padded,
)
from bayes_svgd.stein.fused.median import middle_values
from bayes_svgd.stein.fused.threads import run_tasks

WINDOW_COLUMNS = 496
"""Whole vectors, but not a power of two, so that the rows of a window do not compete for cache sets."""
MAX_STORED_PAIRS = 1 << 18
TASK_WORK = 5_000_000
"""Multiply-adds, about 0.2 ms: a task much smaller is not worth waking a thread for."""
MAX_COLUMN_TASKS = 16

Middle = tuple[float, float]


class Step(NamedTuple):
    table: Integers
    rules: Array
    sources: Integers
    weights: Array
    first_row: int
    limit: float
    sources_move: bool
    """Whether the sources are among the rows that move, so that their distances serve twice."""


class Plan:
    """Scratch memory for `num_rows` particles of `width` columns and at most `capacity` sources."""

    def __init__(self, dtype: torch.dtype, num_rows: int, capacity: int, width: int) -> None:
        self.dtype = np.dtype(np.float64 if dtype == torch.float64 else np.float32)
        self.near = near_ratio(dtype)
        self.capacity, self.width = capacity, width
        self.all_rows = np.arange(num_rows, dtype=np.int64)
        points = min(capacity, MEDIAN_POINTS)
        self.between_sources = aligned_zeros(self.dtype, points, padded(points, self.dtype))
        self.median_scratch = aligned_zeros(self.dtype, 2, padded(points * points // 2 + 64, self.dtype))
        self.sq_dist = self.no_distances = aligned_zeros(self.dtype, 0, 1)
        """r^2 from each moving row to each source, if `prepare` came by it."""

    def prepare(self, step: Step, median: bool) -> tuple[bool, Middle]:
        """Whether all sources are within the limit; and, if `median`, their two middle values of r^2."""
        raise NotImplementedError

    def move(self, step: Step, code: int, h: float) -> None:
        raise NotImplementedError


class ByRows(Plan):
    """Copies the sources once, then moves tiles of rows against them. Memory is O(K d)."""

    def __init__(self, dtype: torch.dtype, num_rows: int, capacity: int, width: int) -> None:
        super().__init__(dtype, num_rows, capacity, width)
        self.window = (0, width)
        self.packed = self.subset = new_packed(self.dtype, capacity, width)
        if capacity > MEDIAN_POINTS:
            self.subset = new_packed(self.dtype, MEDIAN_POINTS, width)
        self.tiles = [new_tile(self.dtype, width)]

    def prepare(self, step: Step, median: bool) -> tuple[bool, Middle]:
        table, sources, window = step.table, step.sources, self.window
        usable = passes.pack(self.packed, table, sources, window, step.limit, True)
        self.sq_dist = self.no_distances
        if not median:
            return usable, (0.0, 0.0)
        if self.subset is not self.packed:
            sources = sources[median_subset(len(sources))]
            passes.pack(self.subset, table, sources, window, step.limit, True)
        between, points = self.between_sources, len(sources)
        between.fill(0)
        passes.add_distances(
            between, self.tiles[0], self.subset, points, table, SOURCE_POSITION, sources, window, self.near
        )
        if step.sources_move and points == len(self.all_rows):
            self.sq_dist = between
        return usable, middle_values(between, points, self.median_scratch)

    def move(self, step: Step, code: int, h: float) -> None:
        passes.weigh(self.packed, step.weights, self.width, code, h)
        rows, count = self.all_rows[step.first_row :], len(step.sources)
        # The kernel function costs about as much as 16 columns, and the step rule as 16 sources.
        work_per_row = (count + 16) * (self.width + 16)
        threads = torch.get_num_threads() if len(rows) * work_per_row > 4 * TASK_WORK else 1
        if threads == 1:
            return self._move_rows(step, code, h, self.tiles[0], rows, self.sq_dist)
        while len(self.tiles) < threads:
            self.tiles.append(new_tile(self.dtype, self.width))
        share = max(TASK_WORK // work_per_row, len(rows) // (16 * threads))
        share = (share // TILE_ROWS + 1) * TILE_ROWS

        def task(index: int, thread: int) -> None:
            mine = slice(index * share, (index + 1) * share)
            self._move_rows(step, code, h, self.tiles[thread], rows[mine], self.sq_dist[mine])

        run_tasks(task, -(-len(rows) // share), threads)

    def _move_rows(self, step: Step, code: int, h: float, tile: Tile, rows: Integers, sq_dist: Array) -> None:
        table, rules, count = step.table, step.rules, len(step.sources)
        passes.move(tile, self.packed, count, table, rules, rows, self.window, self.near, code, h, sq_dist)


class ByColumns(Plan):
    """Sums the n x K distances over windows of columns, then moves window by window. Memory is O(n K)."""

    def __init__(self, dtype: torch.dtype, num_rows: int, capacity: int, width: int) -> None:
        super().__init__(dtype, num_rows, capacity, width)
        windows = -(-width // WINDOW_COLUMNS)
        # Set by the shape alone, so that the sums do not depend on the number of threads.
        tasks = max(1, min(MAX_COLUMN_TASKS, windows, (num_rows + 16) * (capacity + 16) * width // TASK_WORK))
        edges = [min(width, windows * task // tasks * WINDOW_COLUMNS) for task in range(tasks + 1)]
        self.spans = list(pairwise(edges))
        self.scratch: list[tuple[Tile, Packed]] = []

    def _threads(self) -> int:
        threads = min(torch.get_num_threads(), len(self.spans))
        while len(self.scratch) < threads:
            tile = new_tile(self.dtype, WINDOW_COLUMNS)
            self.scratch.append((tile, new_packed(self.dtype, self.capacity, WINDOW_COLUMNS)))
        return threads

    def _distances(
        self, step: Step, field: np.int64, rows: Integers, sources: Integers
    ) -> tuple[bool, Array]:
        parts = np.zeros((len(self.spans), len(rows), padded(len(sources), self.dtype)), self.dtype)
        usable = [True] * len(self.spans)

        def task(index: int, thread: int) -> None:
            (tile, packed), span = self.scratch[thread], self.spans[index]
            usable[index] = passes.add_distances_by_windows(
                parts[index], tile, packed, sources, step.table, field, rows, span, step.limit, self.near
            )

        run_tasks(task, len(self.spans), self._threads())
        with np.errstate(all="ignore"):
            return all(usable), parts.sum(0)

    def prepare(self, step: Step, median: bool) -> tuple[bool, Middle]:
        usable, self.sq_dist = self._distances(step, POSITION, self.all_rows[step.first_row :], step.sources)
        if not median:
            return usable, (0.0, 0.0)
        chosen = median_subset(len(step.sources))
        rows, between = step.sources[chosen], self.between_sources
        if step.sources_move:
            between[: len(rows), : len(rows)] = self.sq_dist[np.ix_(rows, chosen)]
        else:
            between = self._distances(step, SOURCE_POSITION, rows, rows)[1]
        return usable, middle_values(between, len(rows), self.median_scratch)

    def move(self, step: Step, code: int, h: float) -> None:
        table, rules, sources, weights, first_row, *_ = step
        rows = self.all_rows[first_row:]

        def task(index: int, thread: int) -> None:
            (tile, packed), span = self.scratch[thread], self.spans[index]
            passes.move_by_windows(
                tile, packed, sources, weights, table, rules, rows, span, self.near, code, h, self.sq_dist
            )

        run_tasks(task, len(self.spans), self._threads())


def new_plan(dtype: torch.dtype, num_rows: int, capacity: int, width: int) -> Plan:
    wide = width > WIDE_COLUMNS and num_rows * capacity <= max(MAX_STORED_PAIRS, capacity * width // 16)
    return (ByColumns if wide else ByRows)(dtype, num_rows, capacity, width)

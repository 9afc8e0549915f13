"""One pass over the keys of a large table, to find where it can be divided."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from jaxtrack.io.source import Source
from jaxtrack.tables.arrow import depth, lengths, whole
from jaxtrack.tables.columns import Layout
from jaxtrack.tables.keys import checked_key, run_starts, track_numbers


@dataclass(frozen=True)
class Spans:
    """The keys, first row, end row and hits of each track (or entry of lists), by first row."""

    keys: list[pa.Array]
    first: np.ndarray
    end: np.ndarray
    hits: np.ndarray


def scan(source: Source, layout: Layout) -> tuple[Spans, dict[int, int]]:
    """The spans, and the first row at each place where reading can start."""
    flat = layout.flat
    names = layout.stored([*layout.keys, *([] if flat else [layout.names[layout.axes[0]]])])
    pieces: list[Spans] = []
    places: dict[int, int] = {}
    row = pending = 0
    for at, table in source.chunks(names):
        places.setdefault(at, row)
        piece = _runs(table, layout, row) if flat else _entries(table, layout, row)
        pieces.append(piece)
        row, pending = row + len(table), pending + len(piece.first)
        # Interleaved tracks give a run for each row. Merging as the list doubles stays linear.
        if flat and pending > max(1 << 20, len(pieces[0].first)):
            pieces, pending = [_merged(_joined(pieces))], 0
    spans = _joined(pieces)
    return (_merged(spans) if flat else spans), places


def divide(spans: Spans, max_hits: int) -> list[slice]:
    """Groups of successive spans of at most `max_hits`, or of one span that is longer."""
    total = np.concatenate([[0], np.cumsum(spans.hits)])
    # Where no earlier track reaches past the start of this one, a cut needs no list of keys.
    clear = np.flatnonzero(np.maximum.accumulate(spans.end)[:-1] <= spans.first[1:]) + 1
    groups, start = [], 0
    while start < len(spans.hits):
        stop = max(int(np.searchsorted(total, total[start] + max_hits, "right")) - 1, start + 1)
        before = np.searchsorted(clear, stop, "right")
        if stop < len(spans.hits) and before and clear[before - 1] > (start + stop) // 2:
            stop = int(clear[before - 1])
        groups.append(slice(start, stop))
        start = stop
    return groups


def _runs(table: pa.Table, layout: Layout, row: int) -> Spans:
    keys = [checked_key(name, whole(table[name])) for name in layout.keys]
    starts = run_starts(keys)
    ends = np.append(starts, len(table))[1:]
    return Spans([key.take(starts) for key in keys], starts + row, ends + row, ends - starts)


def _entries(table: pa.Table, layout: Layout, row: int) -> Spans:
    stored = layout.stored([layout.names[layout.axes[0]]])
    column = whole(table[stored[0]])
    edges = np.arange(len(table) + 1) * len(stored)
    while depth(column.type):
        edges, column = np.append(0, lengths(column).cumsum())[edges], column.flatten()
    keys = []
    for name in layout.keys:
        key = whole(table[name])
        while depth(key.type):
            key = key.flatten()
        keys.append(checked_key(name, key).unique())  # only to settle the types of text ids
    first = np.arange(row, row + len(table))
    return Spans(keys, first, first + 1, np.diff(edges))


def _joined(pieces: list[Spans]) -> Spans:
    keys = [pa.concat_arrays(list(key)) for key in zip(*(p.keys for p in pieces), strict=True)]
    first, end, hits = (
        np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("first", "end", "hits")
    )
    return Spans(keys, first, end, hits)


def _merged(spans: Spans) -> Spans:
    """One span for each track."""
    if len(spans.first) == 0:
        return spans
    starts = run_starts(spans.keys)  # a track that crosses the edge of a chunk has two runs
    keys = [key.take(starts) for key in spans.keys]
    numbers = track_numbers(keys)
    new = np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))
    end, hits = np.zeros((2, len(new)), np.int64)
    np.maximum.at(end, numbers, np.maximum.reduceat(spans.end, starts))
    np.add.at(hits, numbers, np.add.reduceat(spans.hits, starts))
    return Spans([key.take(new) for key in keys], spans.first[starts[new]], end, hits)

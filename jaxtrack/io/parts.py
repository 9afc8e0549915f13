"""Dividing a file into parts of whole tracks, which any process can read by itself."""

import os
import warnings
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from jaxtrack.errors import InputError, InputWarning
from jaxtrack.io.cells import id_type, typed_ids
from jaxtrack.io.folder import parquet_files
from jaxtrack.io.formats import open_source
from jaxtrack.io.index import divide, scan
from jaxtrack.io.source import Chunks, PathLike, Source, reading
from jaxtrack.io.text import TextSource
from jaxtrack.tables.arrow import to_arrow, whole
from jaxtrack.tables.columns import Layout, Roles, find_layout, has_positions, parse_columns
from jaxtrack.tables.keys import checked_key, track_numbers
from jaxtrack.tables.table import check_ids_repeat, tracks_of
from jaxtrack.tracks.container import Tracks


@dataclass(frozen=True)
class Part:
    """A share of a file's tracks.

    Attributes:
        path: the file, as the user named it.
        hits: roughly how many hits it holds.
        stamp: the size of the file and the time of its last change, when it was planned.
        rows: its first row and its end row, or None for the whole file.
        place: a place before those where reading can start, and the row there.
        only: the keys of its tracks, if other tracks have hits among its rows.
        id_types: the dtype of each key of a text file, which only the whole file can settle.
        last: whether no part follows.
        copy: a temporary file of Arrow streams with its own rows alone, if one was made.
    """

    path: str
    hits: int
    source: Source = field(repr=False)
    layout: Layout = field(repr=False)
    stamp: tuple[int, int]
    rows: tuple[int, int] | None = None
    place: tuple[int, int] = (0, 0)
    only: tuple[np.ndarray, ...] | None = field(default=None, repr=False, compare=False)
    id_types: dict[str, str] = field(default_factory=dict)
    last: bool = True
    copy: str | None = None

    def read(self) -> Tracks:
        return self.layout.attempt(lambda layout: replace(self, layout=layout)._read())

    def _read(self) -> Tracks:
        with reading(self.path):
            if _stamp(self.source.path) != self.stamp:
                raise InputError("It changed while it was being read: run again once it is whole.")
            own = map(self._own, self.tables()) if self.copy is None else _streams(self.copy)
            table = pa.concat_tables(own)
            tracks = tracks_of(table, self.layout, self.rows[0] if self.rows else 0)
            if self.rows is None:
                check_ids_repeat(self.layout, tracks.n_hits)
            if not isinstance(self.source, TextSource):
                return tracks
            types = self.id_types
            if len(tracks.keys) == 1 and types:  # a single key has been renamed
                types = {"track_id": types[self.layout.keys[0]]}
            keys = {n: typed_ids(n, ids, types.get(n)) for n, ids in tracks.keys.items()}
            return replace(tracks, keys=keys)

    def tables(self) -> Iterator[pa.Table]:
        """Its `rows` in chunks, with those of other tracks among them."""
        if self.rows is None:
            for _, table in self.source.chunks(self.layout.used, self.layout.numbers):
                yield table
            return
        start, end = self.rows
        cursor = self._cursor()
        while True:
            if cursor.row + len(cursor.table) > start:
                skip = max(start - cursor.row, 0)
                yield cursor.table.slice(skip, end - cursor.row - skip)
            if cursor.row + len(cursor.table) >= end:
                break
            cursor.row, cursor.table = cursor.row + len(cursor.table), next(cursor.chunks)[1]
        if not self.last:
            _PAUSED[:] = [cursor]

    def _cursor(self) -> "_Cursor":
        identity = (self.source, self.layout, self.stamp, os.getpid())
        try:
            cursor = _PAUSED.pop()
        except IndexError:
            pass
        else:
            if (
                cursor.identity == identity
                and self.rows
                and self.place[1] <= cursor.row <= self.rows[0]
            ):
                return cursor
        chunks = self.source.chunks(self.layout.used, self.layout.numbers, self.place[0])
        return _Cursor(identity, chunks, self.place[1], next(chunks)[1])

    def _own(self, table: pa.Table) -> pa.Table:
        if self.only is None:
            return table
        return table.filter(numbers_among(self.only, table, self.layout) < len(self.only[0]))


def numbers_among(known: tuple[np.ndarray, ...], table: pa.Table, layout: Layout) -> np.ndarray:
    """The place of each row's track among the `known` keys. Other tracks get higher numbers."""
    keys = [checked_key(name, whole(table[name])) for name in layout.keys]
    both = [
        pa.concat_arrays([to_arrow("key", own).cast(key.type), key])
        for own, key in zip(known, keys, strict=True)
    ]
    return track_numbers(both)[len(known[0]) :]


def _streams(path: str) -> Iterator[pa.Table]:
    with pa.OSFile(path) as file:
        while file.tell() < file.size():
            yield pa.ipc.open_stream(file).read_all()


@dataclass
class _Cursor:
    """An open table, with its current chunk and the row at which that starts."""

    identity: tuple
    chunks: Chunks
    row: int
    table: pa.Table


# The next part goes on where the last one stopped. Otherwise a compressed file, or one huge row
# group, would be unpacked from its start for every part.
_PAUSED: list[_Cursor] = []


def whole_file(path: PathLike, columns: Roles = None, units: str | None = None) -> Part:
    """The part that holds every track of a file. Only the header is read."""
    columns = parse_columns(columns)
    with reading(path):
        source = open_source(path, lambda names: has_positions(names, columns))
        if source.keys and "track_id" not in columns:
            columns["track_id"] = list(source.keys)
        layout = find_layout(
            source.names,
            columns,
            units,
            stored_units=source.units,
            lists=source.lists,
            unreadable=source.unreadable,
        )
        stamp = _stamp(source.path)
    if source.geant4 and not layout.has_unit:
        warnings.warn(
            f"{path} names no unit, so it is read in cm, but Geant4's own is mm: give --units.",
            InputWarning,
            stacklevel=3,
        )
    return Part(os.fspath(path), source.hits, source, layout, stamp)


def plan_parts(
    path: PathLike, *, columns: Roles = None, units: str | None = None, max_hits: int = 2_000_000
) -> list[Part]:
    """Parts of about `max_hits` at most, whose tracks, one after another, are those of the file."""
    part = whole_file(path, columns, units)
    source, layout = part.source, part.layout
    if source.hits <= max_hits or (layout.flat and not layout.keys):
        return [part]
    with reading(path):
        spans, places = scan(source, layout)
        check_ids_repeat(layout, spans.hits)
        if isinstance(source, TextSource):
            pairs = zip(layout.keys, spans.keys, strict=True)
            part = replace(part, id_types={name: id_type(name, ids) for name, ids in pairs})
    starts, rows = list(places), list(places.values())
    parts = []
    for group in divide(spans, max_hits):
        first, end = int(spans.first[group.start]), int(spans.end[group].max())
        hits = int(spans.hits[group].sum())
        place = bisect_right(rows, first) - 1
        only = None
        if layout.flat and hits != end - first:
            only = tuple(key[group].to_numpy(zero_copy_only=False).copy() for key in spans.keys)
        at, last = (starts[place], rows[place]), group.stop == len(spans.hits)
        parts.append(replace(part, hits=hits, rows=(first, end), place=at, only=only, last=last))
    return parts or [part]


def _stamp(path: str) -> tuple[int, int]:
    if not os.path.exists(path):
        raise InputError("It is not there any more, or not on this machine: use a shared folder.")
    statuses = [os.stat(file) for file in (parquet_files(path) if os.path.isdir(path) else [path])]
    return sum(s.st_size for s in statuses), max((s.st_mtime_ns for s in statuses), default=0)

"""From an Arrow table to tracks."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrack.errors import InputError
from jaxtrack.tables.arrow import as_lists, depth, lengths, whole
from jaxtrack.tables.columns import NUMBERS, READOUT, SLOPES, Layout, is_key, is_track_key
from jaxtrack.tables.hit_columns import values_of, with_column
from jaxtrack.tables.keys import checked_key, group_rows, key_values
from jaxtrack.tables.measured import measured_hits, scaled
from jaxtrack.tracks.container import Tracks, offsets_of
from jaxtrack.tracks.nesting import nested

_YES = ("true", "t", "yes", "y", "1", "1.0")
_NO = ("false", "f", "no", "n", "0", "0.0", "")


def tracks_of(table: pa.Table, layout: Layout, first_entry: int = 0) -> Tracks:
    """The tracks of a table with a hit in each row, or with lists of hits."""
    rows = _Rows(table, layout)
    keys = {name: checked_key(name, rows.at_own_level(name)) for name in layout.keys}
    order, offsets, level = rows.grouped(keys)
    if "time" in layout.names and rows.hits:
        order = _by_time(rows.per_hit(layout.names["time"]), order, offsets)

    def per_track(name: str, values: pa.Array) -> pa.Array:
        return values.take(rows.index_of_tracks(name, level, order, offsets))

    labels = {name: key_values(per_track(name, key)) for name, key in keys.items()}
    labels = _complete_keys(labels, rows, level, order, offsets, first_entry, layout)
    p_true = None
    if name := layout.names.get("p_true"):
        p_true = _numbers(name, per_track(name, rows.at_own_level(name)))
        p_true = scaled(p_true, layout.factors["p_true"])

    def flag(role: str) -> np.ndarray | None:
        if not (name := layout.names.get(role)):
            return None
        flags = pa.array(as_flags(name, rows.at_own_level(name)))
        own = per_track(name, flags).fill_null(False).to_numpy(zero_copy_only=False)
        if rows.depths[name] != rows.depth:
            return np.asarray(own)
        marked = flags.to_numpy(zero_copy_only=False)  # on any hit it counts, often only the last
        return np.diff(offsets_of(marked if order is None else marked[order])[offsets]) > 0

    def per_hit(role: str) -> np.ndarray:
        name = (layout.names | layout.optional)[role]
        if role in ("u", *SLOPES) and rows.depths[name] != rows.depth:
            raise InputError(f"Column {name!r} has no value for each hit: give {role}=none.")
        return rows.per_hit(name) if order is None else rows.per_hit(name)[order]

    tracks = replace(measured_hits(per_hit, offsets, layout), keys=labels)
    tracks = replace(tracks, p_true=p_true, stops=flag("stops"), leaves=flag("leaves"))
    for role, name in layout.optional.items():
        if role not in READOUT:
            values = rows.optional(role, name, asked=role not in layout.guessed)
            tracks = with_column(tracks, role, values if order is None else values[order])
    if level == 0:
        return tracks
    entries = rows.index_of_tracks(0, level, order, offsets).to_numpy()
    return nested(tracks, np.bincount(entries, minlength=len(table)))


def check_ids_repeat(layout: Layout, n_hits: np.ndarray) -> None:
    """Refuse a key that numbers the hits, given how many hits each track of a whole table has."""
    doubtful = [key for key in layout.keys if not is_key(key)]
    if layout.flat and doubtful and len(n_hits) > 1 and n_hits.max() == 1:
        raise InputError(
            f"No two rows share a value of {doubtful[0]!r}, so it identifies hits, not tracks: name"
            " a track's column with --columns track_id=NAME, or group the hits into tracks first."
        )


def as_flags(name: str, column: pa.Array) -> np.ndarray:
    if pa.types.is_boolean(column.type):
        return column.fill_null(False).to_numpy(zero_copy_only=False)
    coded = column.cast(pa.string()).fill_null("").dictionary_encode()
    words = [word.strip().lower() for word in coded.dictionary.to_pylist()]
    if wrong := [word for word in words if word not in _YES + _NO]:
        raise InputError(f"Column {name!r} holds {wrong[0][:40]!r}: write true or false, 1 or 0.")
    return np.isin(words, _YES)[coded.indices.to_numpy()]


class _Rows:
    """The columns of a table, each at level 0 (rows), 1 (items of lists) or 2 (lists of lists)."""

    def __init__(self, table: pa.Table, layout: Layout) -> None:
        self.columns = {name: whole(table[name]) for name in layout.used}
        if layout.numbered:
            self.columns |= _gathered(self.columns, layout, len(table))
        self.depths = {name: depth(column.type) for name, column in self.columns.items()}
        self.z = layout.along
        self.depth = self.depths[self.z]
        if self.depth > 2:
            raise InputError(f"Column {self.z!r} has lists more than two deep: flatten it.")
        self.counts, column = [], self.columns[self.z]
        for _ in range(self.depth):
            self.counts.append(lengths(column))
            column = column.flatten()
        self.hits = len(column)
        for name in filter(None, map(layout.names.get, "xy")):
            if self.depths[name] != self.depth:
                raise self._mismatch(name)

    def at_own_level(self, name: str) -> pa.Array:
        column = self.columns[name]
        for level in range(self.depths[name]):
            if level >= self.depth or not np.array_equal(lengths(column), self.counts[level]):
                raise self._mismatch(name)
            column = column.flatten()
        return column

    def per_hit(self, name: str) -> np.ndarray:
        values = _numbers(name, self.at_own_level(name))
        return self.repeated(values, self.depths[name], self.depth)

    def optional(self, role: str, name: str, asked: bool) -> np.ndarray:
        if self.depths[name] != self.depth:
            raise InputError(f"Column {name!r} has no value for each hit: give {role}=none.")
        if asked and role == "energy":
            return self.per_hit(name)
        try:
            return values_of(role, self.at_own_level(name))
        except pa.ArrowException as error:
            raise InputError(f"Column {name!r} must hold numbers or text.") from error

    def repeated(self, values: np.ndarray, level: int, down_to: int) -> np.ndarray:
        for counts in self.counts[level:down_to]:
            values = np.repeat(values, counts)
        return values

    def grouped(self, keys: dict[str, pa.Array]) -> tuple[np.ndarray | None, np.ndarray, int]:
        """The order of the hits, the offsets of the tracks, and the level that defines a track."""
        of_hits = [key for name, key in keys.items() if self.depths[name] == self.depth]
        if self.depth and not of_hits:
            return None, offsets_of(self.counts[-1]), self.depth - 1
        if self.depth:  # a track never reaches beyond its list
            of_hits.insert(0, pa.array(self.owners(self.depth - 1, self.depth)))
        if not of_hits:
            return None, np.array([0, self.hits] if self.hits else [0]), 0
        return *group_rows(of_hits), self.depth

    def owners(self, level: int, of_level: int) -> np.ndarray:
        return self.repeated(np.arange(len(self.counts[level])), level, of_level)

    def index_of_tracks(
        self, name: str | int, level: int, order: np.ndarray | None, offsets: np.ndarray
    ) -> pa.Array:
        """Where each track finds its value in a column (or a level): at its first hit."""
        own = self.depths[name] if isinstance(name, str) else name
        first = offsets[:-1] if order is None else order.take(offsets[:-1], mode="clip")
        if own == self.depth:
            return pa.array(first, mask=np.diff(offsets) == 0)
        owners = self.owners(own, level)
        return pa.array(owners[first] if level == self.depth else owners)

    def _mismatch(self, name: str) -> InputError:
        return InputError(
            f"Columns {name!r} and {self.z!r} differ in the lengths of their lists: choose columns"
            " of the same hits with --columns."
        )


def _by_time(times: np.ndarray, order: np.ndarray | None, offsets: np.ndarray) -> np.ndarray:
    """Equal times keep the order of their rows, and so does a track that lacks a time."""
    order = np.arange(len(times)) if order is None else order
    times, track = times[order], np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    times = np.where(np.isin(track, track[np.isnan(times)]), 0, times)
    return np.asarray(order[np.lexsort((times, track))])


def _gathered(columns: dict[str, pa.Array], layout: Layout, rows: int) -> dict[str, pa.Array]:
    """Each group of numbered columns as lists, with NaN at the planes for which it has none."""
    planes = sorted({plane for group in layout.numbered.values() for plane in group})
    matrices = {NUMBERS: np.tile(np.array(planes, float), (rows, 1))}
    for name, group in layout.numbered.items():
        matrices[name] = np.full((rows, len(planes)), np.nan)
        for plane, member in group.items():
            matrices[name][:, planes.index(plane)] = _numbers(member, columns[member])
    counts = np.full(rows, len(planes))
    return {name: as_lists(pa.array(values.ravel()), counts) for name, values in matrices.items()}


def _complete_keys(
    keys: dict[str, np.ndarray],
    rows: _Rows,
    level: int,
    order: np.ndarray | None,
    offsets: np.ndarray,
    first_entry: int,
    layout: Layout,
) -> dict[str, np.ndarray]:
    """Number the entries, and the lists within them, where no column tells them apart."""
    levels = {rows.depths[name] for name in keys}
    if rows.depth:
        entries = rows.index_of_tracks(0, level, order, offsets).to_numpy()
        several_an_event = layout.numbered and not any(map(is_track_key, keys))
        if 0 not in levels or (several_an_event and all(map(is_key, keys)) and "entry" not in keys):
            keys = {"entry": entries + first_entry} | keys
        if rows.depth == 2 and 1 not in levels:
            lists = rows.index_of_tracks(1, level, order, offsets).to_numpy()
            name = "list" if "track_id" in keys else "track_id"
            keys = keys | {name: lists - offsets_of(rows.counts[0])[entries]}
    return {"track_id": next(iter(keys.values()))} if len(keys) == 1 else keys


def _numbers(name: str, column: pa.Array) -> np.ndarray:
    try:
        if pa.types.is_boolean(column.type):
            raise pa.ArrowTypeError
        return pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowException as error:
        raise InputError(f"Column {name!r} must hold numbers, not {column.type}.") from error

"""Tracks from whatever is already in memory."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.tables.columns import SLOPES, Layout, Roles, find_layout
from jaxtrack.tables.units import axis_factors
from jaxtrack.tracks.container import Tracks, offsets_of
from jaxtrack.tracks.markers import looks_unset, without_markers


def as_tracks(data: Any, *, columns: Roles = None, units: str | None = None) -> Tracks:
    """Tracks in cm, from arrays of points or from a table.

    Args:
        data: `Tracks`; an (n, 3) array; a list of them; a (tracks, hits, 3) array padded with NaN;
            a dict of columns; a record array; a pandas or Arrow table; or an awkward array.
            Five numbers for each hit, in place of three, are x, y, z and the slopes tx, ty.
        columns: the column of each role that has no usual name, such as
            `{"x": "u", "track_id": ["run", "n"]}`.
        units: the unit of length, where no header gives it. The default is cm.
    """
    if isinstance(data, str | bytes | os.PathLike):
        raise InputError("Expected hits but got a file name: read it with jaxtrack.read first.")
    if (named := _named_columns(data)) is not None:
        return _from_columns(named, columns, units)
    if columns:
        raise InputError("These hits have no named columns, so leave out `columns`.")
    scales = axis_factors("cm" if units is None else units)
    if len(scales) < 3:
        raise InputError(f"The units {units!r} leave out z: give one unit, or three.")
    in_cm = set(scales.values()) == {1}
    if isinstance(data, Tracks):
        if not in_cm:
            raise InputError("Tracks are always in cm, so leave out `units`.")
        return _validated(data)
    tracks = _from_points(data)
    if in_cm:
        return tracks
    if tracks.hit_columns and len(set(scales.values())) > 1:
        raise InputError(
            f"The units {units!r} differ between the axes, which leaves the unit of the slopes in"
            " doubt: convert the hits to one unit."
        )
    points = without_markers(tracks).points
    over, under = np.array([scale.as_integer_ratio() for scale in scales.values()], float).T
    return replace(tracks, points=points * over / under)


def _named_columns(data: Any) -> list[tuple[str, Any]] | None:
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, Mapping):
        return [(str(name), values) for name, values in data.items()]
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if library == "pandas" and data.ndim == 2:
        levels = [name for name in data.index.names if name is not None and name not in data]
        index = [(str(name), data.index.get_level_values(name)) for name in levels]
        return index + [(str(name), values) for name, values in data.items()]
    if library == "awkward":
        return [(name, data[name]) for name in data.fields] or None
    if hasattr(data, "__arrow_c_stream__") and library != "pandas" and hasattr(data, "schema"):
        import pyarrow as pa

        table = pa.table(data)
        return list(zip(table.column_names, table.columns, strict=True))
    return None


def _from_columns(named: list[tuple[str, Any]], columns: Roles, units: str | None) -> Tracks:
    from jaxtrack.tables.arrow import depth, leaves, table_of, to_arrow
    from jaxtrack.tables.table import check_ids_repeat, tracks_of

    found: list[tuple[str, Any]] = []
    for name, values in named:
        try:
            found += list(leaves(name, to_arrow(name, values)))
        except InputError:  # it matters only if the column is used, and is then raised again
            found.append((name, values))
    lists = {name for name, values in found if depth(getattr(values, "type", None))}
    layout = find_layout([name for name, _ in found], columns, units, lists=lists)

    def read(layout: Layout) -> Tracks:
        return tracks_of(table_of({n: values for n, values in found if n in layout.used}), layout)

    tracks = layout.attempt(read)
    check_ids_repeat(layout, tracks.n_hits)
    return tracks


def _from_points(data: Any) -> Tracks:
    if type(data).__module__.startswith("awkward") and data.ndim in (3, 4):
        import awkward as ak

        widths = ak.ravel(ak.num(data, axis=-1))
        if len(widths) and ak.all(widths == 5):
            named = [(name, data[..., i]) for i, name in enumerate((*"xyz", *SLOPES))]
            return _from_columns(named, None, None)
        return _from_columns([("points", data)], None, None)
    if not hasattr(data, "shape") or getattr(data, "dtype", None) == np.dtype(object):
        if not np.iterable(data):
            raise InputError(f"Cannot take hits from a {type(data).__name__}: give (n, 3) arrays.")
        items = [_floats(item) for item in data]
        if not items or any(item.ndim > 1 or item.size == 0 for item in items):
            items = [_points(item, (3, 5)) for item in items]
            rows = [item for item in items if len(item)] or [np.empty((0, 3))]
            if len({item.shape[1] for item in rows}) > 1:
                raise InputError("Only some tracks have slopes: give the others NaN for tx and ty.")
            return _from_rows(np.concatenate(rows), offsets_of([len(item) for item in items]))
        data = items
    array = _floats(data)
    if array.ndim != 3 or array.shape[2] not in (3, 5):
        widths = (3,) if array.shape == (3, 5) else (3, 5)  # that may be five hits, transposed
        return _from_rows(_points(array, widths), np.array([0, len(array)]))
    filled = ~np.isnan(array).all(axis=2)
    before_padding = np.logical_or.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
    points = array.reshape(-1, array.shape[2]) if before_padding.all() else array[before_padding]
    return _from_rows(points, offsets_of(before_padding.sum(axis=1)))


def _from_rows(rows: np.ndarray, offsets: np.ndarray) -> Tracks:
    pairs = zip(SLOPES, rows.T[3:], strict=False)
    slopes = {name: np.where(looks_unset(values), np.nan, values) for name, values in pairs}
    return Tracks(np.ascontiguousarray(rows[:, :3]), offsets, hit_columns=slopes)


def _floats(values: Any) -> np.ndarray:
    if not isinstance(values, np.ndarray) and hasattr(values, "columns"):
        raise InputError("Got a list of tables: join them into one, with a track_id column.")
    try:
        if np.iscomplexobj(values):
            raise TypeError
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError("Hits must be real numbers, in an (n, 3) array for each track.") from error


def _points(array: np.ndarray, widths: tuple[int, ...] = (3,)) -> np.ndarray:
    if array.shape == (0,):
        return array.reshape(0, 3)
    if array.ndim != 2 or array.shape[1] not in widths:
        raise InputError(
            f"Got an array of shape {array.shape}, but a track is (n, 3): give a row of x, y, z"
            " for each hit, or named columns such as {'x': ..., 'z': ...} for a single view."
        )
    return np.ascontiguousarray(array)


def _validated(tracks: Tracks) -> Tracks:
    points, offsets = _points(_floats(tracks.points)), np.asarray(tracks.offsets)
    if (
        offsets.ndim != 1
        or offsets.dtype.kind not in "iu"
        or offsets[:1].tolist() != [0]
        or offsets[-1] != len(points)
        or (offsets[1:] < offsets[:-1]).any()
    ):
        raise InputError("Tracks.offsets must be integers that rise from 0 to the number of hits.")
    if tracks.axes not in ("xyz", "xz", "yz"):
        raise InputError(f"Tracks.axes is {tracks.axes!r}: use 'xyz', 'xz' or 'yz'.")
    measured = [axis in tracks.axes for axis in "xyz"]
    if not all(measured) and points[:, measured.index(False)].any():
        points = np.where(measured, points, 0.0)
    fields: dict[str, Any] = {"points": points, "offsets": offsets.astype(np.int64, copy=False)}
    for name in ("sigma", "p_true"):
        if getattr(tracks, name) is not None:
            fields[name] = _floats(getattr(tracks, name))
    for name in ("stops", "leaves"):
        if (flags := getattr(tracks, name)) is not None:
            fields[name] = np.asarray(flags, dtype=bool)
    if fields.get("sigma", points).shape != points.shape:
        raise InputError("Tracks.sigma must have the shape of the points: (hits, 3).")
    for name, column in tracks.hit_columns.items():
        if len(column) != len(points):
            raise InputError(f"{name!r} must have one entry for each of the {len(points)} hits.")
    keys = {name: np.asarray(values) for name, values in tracks.keys.items()}
    for name, values in [
        *keys.items(),
        *((n, fields.get(n)) for n in ("p_true", "stops", "leaves")),
    ]:
        if values is not None and values.shape != (len(tracks),):
            raise InputError(f"{name!r} must have one entry for each of the {len(tracks)} tracks.")
    unchanged = all(values is getattr(tracks, name) for name, values in fields.items())
    if unchanged and all(keys[name] is tracks.keys[name] for name in keys):
        return tracks
    return replace(tracks, keys=keys, **fields)

"""Writing tables and tracks, in the format that the file's suffix names."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxtrack._version import __version__
from jaxtrack.errors import InputError, import_extra
from jaxtrack.io.atomic import atomic_path, check_destination
from jaxtrack.io.formats import SUFFIXES, open_source
from jaxtrack.io.source import PathLike
from jaxtrack.tables.arrow import to_arrow
from jaxtrack.tables.hit_columns import UNKNOWN, filled
from jaxtrack.tracks.container import Tracks

FORMAT_VERSION = 1

Chunk = Mapping[str, np.ndarray]


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse now, before any long work, what `write_table` would refuse."""
    check_destination(path, inputs)
    _format(path)


def write_table(
    path: PathLike,
    columns: Chunk | Iterable[Chunk],
    *,
    metadata: Mapping[str, Any] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write columns, or successive chunks of them, as CSV, Parquet, HDF5 or ROOT.

    The file appears whole or not at all, and never replaces one of `inputs`. All formats but CSV
    record `metadata` as JSON under the name `jaxtrack`, with the versions of program and format.
    """
    _write(path, [columns] if isinstance(columns, Mapping) else columns, metadata, inputs)


def write_tracks(
    path: PathLike,
    tracks: Tracks | Iterable[Tracks],
    *,
    metadata: Mapping[str, Any] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write a row for each hit, as `read` takes it. Successive `Tracks` need distinct keys.

    The hits' `u`, `tx`, `ty`, `energy` and `module` are written if any of a list of `Tracks` has
    them, or if the first that an iterator gives does.
    """
    pieces = [tracks] if isinstance(tracks, Tracks) else tracks
    _write(path, _hit_chunks(pieces), metadata, inputs)


def metadata_text(metadata: Mapping[str, Any] | None) -> str:
    record = {**(metadata or {}), "version": __version__, "format_version": FORMAT_VERSION}
    return json.dumps(record, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def _hit_chunks(pieces: Iterable[Tracks]) -> Iterator[Chunk]:
    roles = None
    for piece in pieces:
        if roles is None:
            seen = pieces if isinstance(pieces, Sequence) else [piece]
            roles = [r for r in UNKNOWN if any(r in other.hit_columns for other in seen)]
        optional = filled(piece, roles).hit_columns
        yield {**_hit_columns(piece), **{r: optional[r] for r in roles if r not in piece.keys}}


def _hit_columns(tracks: Tracks) -> Chunk:
    counts = tracks.n_hits
    columns = {name: np.repeat(values, counts) for name, values in tracks.keys.items()}
    for prefix, values in (("", tracks.points), ("sigma_", tracks.sigma)):
        if values is not None:
            columns |= {prefix + axis: values[:, "xyz".index(axis)] for axis in tracks.axes}
    if "plane" in tracks.hit_columns and np.isnan(columns["z"]).all():
        columns = {name: v for name, v in columns.items() if name not in ("z", "sigma_z")}
        columns["plane"] = tracks.hit_columns["plane"]
    for name in ("p_true", "stops", "leaves"):
        if (per_track := getattr(tracks, name)) is not None:
            columns[name] = np.repeat(per_track, counts)
    return columns


def _format(path: PathLike) -> str:
    kind = SUFFIXES.get(Path(path).suffix.lower())
    if kind in (None, "npz"):
        raise InputError(
            f"Cannot tell how to write {path}: end it in .csv, .parquet, .h5 or .root."
        )
    if kind == "hdf5":
        import_extra("h5py", "hdf5", "Writing HDF5")
    if kind == "root":
        import_extra("uproot", "root", "Writing ROOT")
    return str(kind)


def _write(
    path: PathLike,
    chunks: Iterable[Chunk],
    metadata: Mapping[str, Any] | None,
    inputs: Iterable[PathLike],
) -> None:
    kind = _format(path)
    write = import_module(f"jaxtrack.io.{kind}").write
    text = metadata_text(metadata)
    with atomic_path(path, inputs) as partial:
        tables = _tables(chunks)
        first = next(tables, None)
        if first is None:
            raise InputError(f"There is nothing to write to {path}: give at least one track.")
        if kind == "text":
            write(partial, chain([first], tables), first.schema, text)
            return
        earlier = partial.with_name(f"{partial.stem}-earlier{partial.suffix}")
        try:
            run = _Run(chain([first], tables), first.schema)
            write(partial, run, run.schema, text)
            while run.misfit is not None:
                # One input has numbers for ids and a later one text: write what we have again.
                partial.replace(earlier)
                written = open_source(earlier, lambda names: True).chunks(run.schema.names)
                again = chain((table for _, table in written), [run.misfit], tables)
                run = _Run(again, _wider(run.schema, run.misfit.schema))
                write(partial, run, run.schema, text)
        finally:
            earlier.unlink(missing_ok=True)


def _tables(chunks: Iterable[Chunk]) -> Iterator[pa.Table]:
    names = None
    for chunk in chunks:
        names = names or list(chunk)
        if set(chunk) != set(names):
            raise InputError(
                f"Some tracks have the columns {', '.join(names)} and others {', '.join(chunk)}:"
                " write them to separate files."
            )
        arrays = [_column(name, chunk[name]) for name in names]
        arrays = [a.cast(pa.string()) if a.type in _TEXTS else a for a in arrays]
        yield pa.table(arrays, names=names)


def _column(name: str, values: np.ndarray) -> pa.Array:
    """A matrix gives a list for each row, whose length every format can then state."""
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return pa.FixedSizeListArray.from_arrays(to_arrow(name, values.ravel()), values.shape[1])
    return to_arrow(name, values)


_TEXTS = (pa.null(), pa.binary(), pa.large_string())


class _Run:
    """The tables up to the first that does not fit the schema, which is kept as `misfit`."""

    def __init__(self, tables: Iterator[pa.Table], schema: pa.Schema) -> None:
        self.tables, self.schema = tables, schema
        self.misfit: pa.Table | None = None

    def __iter__(self) -> Iterator[pa.Table]:
        for table in self.tables:
            if len(table) and _wider(self.schema, table.schema) != self.schema:
                self.misfit = table
                return
            yield table.cast(self.schema)


def _wider(one: pa.Schema, other: pa.Schema) -> pa.Schema:
    def common(a: pa.DataType, b: pa.DataType) -> pa.DataType:
        if a == b:
            return a
        if pa.types.is_floating(a) and pa.types.is_floating(b):
            return pa.float64()
        if pa.types.is_integer(a) and pa.types.is_integer(b) and pa.uint64() not in (a, b):
            return pa.int64()
        return pa.string()

    return pa.schema([(a.name, common(a.type, b.type)) for a, b in zip(one, other, strict=True)])

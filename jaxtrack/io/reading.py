"""Reading whole files: hits as tracks, and other tables as columns."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrack.errors import InputError
from jaxtrack.io.cells import inferred, typed_ids
from jaxtrack.io.formats import open_source, split_name
from jaxtrack.io.parts import whole_file
from jaxtrack.io.source import PathLike, reading
from jaxtrack.io.text import TextSource
from jaxtrack.tables.arrow import as_array, whole
from jaxtrack.tables.columns import Roles, is_key
from jaxtrack.tables.hit_columns import UNKNOWN, filled
from jaxtrack.tables.keys import checked_key, key_values
from jaxtrack.tracks.container import Tracks, joined_hits
from jaxtrack.tracks.nesting import nested, tracks_per_entry


def read(
    paths: PathLike | Iterable[PathLike], *, columns: Roles = None, units: str | None = None
) -> Tracks:
    """Read hits from CSV or other text, Parquet, ROOT, HDF5, NumPy, JSON or MEGAlib files.

    Parameters
    ----------
    paths : path or list of paths
        `file.root:name` picks an object within a file. With several files, the key `file` keeps
        equal ids apart.
    columns : dict, optional
        The column of each role that has no usual name, such as
        `{"x": "u", "track_id": ["run", "n"]}`.
    units : str, optional
        The unit of length, where the file gives none: "mm", a voxel's "3mm", or one for each axis,
        as "250um,50um". The default is cm.

    Returns
    -------
    Tracks
        All of them, in memory, in cm and MeV/c.

    Examples
    --------
    >>> from pathlib import Path
    >>> import jaxtrack as jt
    >>> _ = Path("hits.csv").write_text("track_id,x,y,z\\n7,5,0,0\\n7,5,1,30\\n")
    >>> jt.read("hits.csv", units="mm")[0]
    array([[0.5, 0. , 0. ],
           [0.5, 0.1, 3. ]])
    """
    files = path_list(paths)
    if not files:
        raise InputError("No file was given: name at least one.")
    if len({(os.path.realpath(f), name) for f, name in map(split_name, files)}) < len(files):
        raise InputError("The same file is given twice: name each once.")
    pieces = [whole_file(path, columns, units).read() for path in files]
    if len(pieces) == 1:
        return pieces[0]
    for path, piece in zip(files, pieces, strict=True):
        if _contents(piece) != _contents(pieces[0]):
            raise InputError(
                f"{files[0]} has {_contents(pieces[0])}, but {path} has {_contents(piece)}: read"
                " them separately."
            )
    return concatenate([with_file_key(*pair) for pair in zip(pieces, files, strict=True)])


def path_list(paths: PathLike | Iterable[PathLike]) -> list[str]:
    try:
        return [os.fspath(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    except TypeError as error:
        raise InputError("Expected the name of a file, or a list of names.") from error


def with_file_key(tracks: Tracks, path: PathLike) -> Tracks:
    """The tracks with their file as the first key, to keep them apart from those of others."""
    keys = dict(tracks.keys)
    names = np.full(len(tracks), os.fspath(path), object)
    if "file" in keys:
        names = names + ":" + keys.pop("file").astype(str).astype(object)
    return replace(tracks, keys={"file": names} | keys)


def concatenate(pieces: Sequence[Tracks]) -> Tracks:
    """The tracks of all pieces, which must have the same keys, axes and kind of errors."""

    def optional(name: str, missing: float) -> np.ndarray | None:
        values = [getattr(piece, name) for piece in pieces]
        if all(value is None for value in values):
            return None
        pairs = zip(pieces, values, strict=True)
        return np.concatenate([np.full(len(p), missing) if v is None else v for p, v in pairs])

    roles = {role for piece in pieces for role in piece.hit_columns}
    joined = replace(
        joined_hits([filled(piece, roles) for piece in pieces]),
        keys={name: _joined_ids([piece.keys[name] for piece in pieces]) for name in pieces[0].keys},
        p_true=optional("p_true", np.nan),
        stops=optional("stops", False),
        leaves=optional("leaves", False),
    )
    counts = [entries for piece in pieces if (entries := tracks_per_entry(piece)) is not None]
    return nested(joined, np.concatenate(counts)) if len(counts) == len(pieces) else joined


def read_table(path: PathLike) -> dict[str, np.ndarray]:
    """The columns of a table of results or true momenta. Ids come as `read` gives them."""
    with reading(path):
        source = open_source(path, lambda names: any(map(_is_result_column, names)))
        names = [name for name in source.names if name]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two columns are called {twice[0]!r}: rename one.")
        text = source if isinstance(source, TextSource) else None
        momenta = [name for name in names if name in ("p", "p_true", "p_low", "p_high")]
        table = pa.concat_tables(table for _, table in source.chunks(names, momenta))
        columns = {}
        for name in names:
            column = whole(table[name])
            if is_key(name):
                values = key_values(checked_key(name, column))
                columns[name] = typed_ids(name, values) if text else values
            elif text and name.startswith("curve_") and column.type == pa.string():
                columns[name] = as_array(_numbers_in_brackets(name, column))
            elif text and column.type == pa.string():
                columns[name] = inferred(column, "," if name in text.dialect.commas else ".")
            else:
                column = column.cast(pa.string()) if column.type == pa.binary() else column
                columns[name] = as_array(column).copy()
        return columns


def _numbers_in_brackets(name: str, column: pa.Array) -> pa.Array:
    try:
        parts = pc.split_pattern_regex(pc.utf8_trim(column, "[] "), r"[,\s]+")
        return parts.cast(pa.list_(pa.float64()))
    except pa.ArrowInvalid as error:
        raise InputError(f"Column {name!r} must hold lists of numbers: write it again.") from error


def _is_result_column(name: str) -> bool:
    return (is_key(name) and name.lower() not in ("run", "file")) or name in ("p", "p_true")


def _contents(tracks: Tracks) -> str:
    errors = [] if tracks.sigma is None else ["hit errors"]
    needed = [name for name in tracks.hit_columns if name not in UNKNOWN]
    return ", ".join([*sorted(tracks.keys), *tracks.axes, *errors, *needed])


def _joined_ids(columns: list[np.ndarray]) -> np.ndarray:
    """NumPy would join signed and unsigned ids as floats, which rounds them."""
    filled = [column for column in columns if len(column)] or columns
    if len({column.dtype for column in filled}) == 1:
        return np.concatenate(filled)
    text = pa.concat_arrays([pa.array(column).cast(pa.string()) for column in filled])
    ids = text.to_numpy(zero_copy_only=False)
    return ids if any(column.dtype == object for column in filled) else typed_ids("id", ids)

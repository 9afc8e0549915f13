"""The columns that a table may add to its hits: energy, module, a strip's u, and slopes."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrack.tracks.container import Tracks, offsets_of

# What the hits of a track without the column hold.
UNKNOWN = {"energy": np.nan, "module": -1, "u": np.nan, "tx": np.nan, "ty": np.nan}


def values_of(role: str, column: pa.Array) -> np.ndarray:
    """Energies as floats or modules as integers, with `UNKNOWN` where a cell has none."""
    if role == "energy":
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        column = pc.replace_substring(column.cast(pa.string()), ",", ".")
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    coded = column.dictionary_encode(null_encoding="encode")
    words = [str(word) for word in coded.dictionary.cast(pa.string()).to_pylist()]
    values = np.array([*map(_number if role == "energy" else _code, words), UNKNOWN[role]])
    return values[coded.indices.fill_null(len(words)).to_numpy()]


def with_column(tracks: Tracks, role: str, values: np.ndarray) -> Tracks:
    """Add the column to those tracks that have a value for every hit, if there are any.

    Deciding track by track keeps the result the same however a file is divided into parts.
    """
    missing = ~np.isfinite(values) if role == "energy" else values == UNKNOWN[role]
    if missing.any():
        lacking = missing & np.isfinite(tracks.points[:, :2]).all(axis=1)  # padding needs none
        missing |= np.repeat(np.diff(offsets_of(lacking)[tracks.offsets]) > 0, tracks.n_hits)
    if missing.all():
        return tracks
    column = np.where(missing, UNKNOWN[role], values)
    return replace(tracks, hit_columns=tracks.hit_columns | {role: column})


def filled(tracks: Tracks, roles: Collection[str]) -> Tracks:
    """The tracks with `UNKNOWN` for any of these columns that they lack."""
    lacking = [role for role in UNKNOWN if role in roles and role not in tracks.hit_columns]
    columns = {role: np.full(len(tracks.points), UNKNOWN[role]) for role in lacking}
    return replace(tracks, hit_columns=tracks.hit_columns | columns) if columns else tracks


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


def _code(label: str) -> int:
    """A checksum stands for text, so that a label has one code in every part and file."""
    if label.lower() in ("", "none", "null", "nan", "na", "n/a", "<na>"):
        return int(UNKNOWN["module"])
    number = _number(label)
    return int(number) if number.is_integer() and abs(number) < 2**53 else crc32(label.encode())

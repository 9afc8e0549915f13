"""Finding the rows of each track from its key columns."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrack.errors import InputError
from jaxtrack.tracks.container import offsets_of


def checked_key(name: str, column: pa.Array) -> pa.Array:
    """The column as integers, floats or text, if each of its values can identify a track."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if column.null_count or (pa.types.is_floating(kind) and pc.any(pc.is_nan(column)).as_py()):
        raise InputError(f"Some hits have no {name!r}: fill it in on every row, or remove them.")
    if pa.types.is_integer(kind):
        return column
    if pa.types.is_floating(kind):
        exact = 2.0 ** (np.finfo(f"f{kind.byte_width}").nmant + 1)
        column = pc.add(column.cast(pa.float64()), 0.0)  # -0.0 becomes 0.0
        if (pc.max(pc.abs(column)).as_py() or 0) >= exact:
            raise InputError(
                f"Column {name!r} holds floats too large to tell neighbouring ids apart: store the"
                " ids as integers or text."
            )
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowException as error:
        raise InputError(f"Column {name!r} cannot identify tracks: use numbers or text.") from error


def key_values(column: pa.Array) -> np.ndarray:
    """A key column in NumPy: 64 bits wide, so that files agree, or `str` objects for text."""
    values = column.to_numpy(zero_copy_only=False)
    return values.astype(
        np.int64 if values.dtype.kind in "iu" and values.itemsize < 8 else values.dtype
    )


def run_starts(keys: Sequence[pa.Array]) -> np.ndarray:
    """The rows whose keys differ from those of the row before."""
    changed = np.zeros(len(keys[0]), bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= pc.not_equal(key[1:], key[:-1]).to_numpy(zero_copy_only=False)
    return np.flatnonzero(changed)


def track_numbers(keys: Sequence[pa.Array]) -> np.ndarray:
    """For each row, the number of its track, counted in order of first appearance."""
    if _increasing(keys):
        return np.arange(len(keys[0]))
    numbers = _numbered(keys[0])
    for key in keys[1:]:
        numbers = _numbered(pa.array(numbers * len(key) + _numbered(key)))
    return numbers


def group_rows(keys: Sequence[pa.Array]) -> tuple[np.ndarray | None, np.ndarray]:
    """The order of rows that makes each track's adjacent (None if they are), and the offsets."""
    starts = run_starts(keys)
    edges = np.append(starts, len(keys[0]))
    numbers = track_numbers([key.take(starts) for key in keys])
    if len(numbers) == 0 or numbers[-1] == len(numbers) - 1:
        return None, edges
    of_rows = np.repeat(numbers, np.diff(edges))
    return np.argsort(of_rows, kind="stable"), offsets_of(np.bincount(of_rows))


def _numbered(column: pa.Array) -> np.ndarray:
    return column.dictionary_encode().indices.to_numpy().astype(np.int64)


def _increasing(keys: Sequence[pa.Array]) -> bool:
    """Sorted keys are distinct, and need no hash table."""
    rises = np.zeros(max(len(keys[0]) - 1, 0), bool)
    for key in reversed(keys):
        rises &= pc.equal(key[1:], key[:-1]).to_numpy(zero_copy_only=False)
        rises |= pc.greater(key[1:], key[:-1]).to_numpy(zero_copy_only=False)
    return bool(rises.all())

"""Tables kept as arrays, as in HDF5 and NumPy files: columns, records or bare points."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pyarrow as pa

from jaxtrack.errors import InputError
from jaxtrack.io.source import CHUNK_HITS, Accept, Chunks, Source, explained
from jaxtrack.tables.arrow import as_lists, depth, leaves, table_of, to_arrow
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tables.units import stated_units


@dataclass(frozen=True, kw_only=True)
class ArraySource(Source):
    """One array of records or points, or else a group of arrays that are its columns."""

    table: str

    @abstractmethod
    def opened(self) -> AbstractContextManager[Any]:
        """The array, or a mapping of the arrays."""

    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        with self.opened() as stored:
            arrays = {"": stored}
            if isinstance(stored, Mapping):
                wanted = {key for key in stored if set(names) & set(_leaves_of(key, stored[key]))}
                arrays = {key: stored[key] for key in sorted(wanted)}
            rows = {len(array) for array in arrays.values()}
            if len(rows) > 1:
                sizes = ", ".join(f"{key} {len(array)}" for key, array in arrays.items())
                raise InputError(
                    f"Its arrays differ in length ({sizes}): give each a row a hit, or choose"
                    " others with --columns."
                )
            total = rows.pop()
            step = max(1, CHUNK_HITS * total // max(self.hits, 1))
            for start in range(at, max(total, 1), step):
                columns = {key: array[start : start + step] for key, array in arrays.items()}
                yield start, _as_table(columns, names)


def find_tables(
    groups: Mapping[str, Mapping[str, Any]],
    accept: Accept,
    attributes: Callable[[str], Mapping[str, Any]],
) -> dict[str, dict]:
    """The fields of an `ArraySource` for each array or group that is a table.

    An array that cannot be read is given as the error that says why. `attributes` gives those of
    the array or group at a path.
    """
    tables: dict[str, dict] = {}
    for group, members in groups.items():
        arrays = {key: item for key, item in members.items() if not isinstance(item, Exception)}
        of_group = _describe(arrays, group, attributes)
        of_group["unreadable"] = {k: explained(members[k]) for k in members if k not in arrays}
        names = [*of_group["names"], *of_group["unreadable"]]
        own = {
            (path := f"{group}/{key}".strip("/")): _describe({"": array}, path, attributes)
            for key, array in arrays.items()
            if array.ndim and (array.dtype.names or _is_matrix(array))
        }
        tables |= {group: of_group} if of_group["names"] and (accept(names) or not own) else own
    return tables


def matrix_columns(matrix: np.ndarray) -> dict[str, Any]:
    """x, y and z of an array of points. The columns of any other matrix are called 1, 2, ..."""
    if matrix.shape[-1] != 3:
        return {str(index + 1): matrix[..., index] for index in range(matrix.shape[-1])}
    if matrix.ndim == 2:
        return dict(zip("xyz", matrix.T, strict=True))
    tracks = as_tracks(matrix)
    pairs = zip("xyz", tracks.points.T, strict=True)
    return {axis: as_lists(pa.array(values), tracks.n_hits) for axis, values in pairs}


def _is_matrix(array: Any) -> bool:
    return array.ndim in (2, 3) and array.dtype.kind in "fiu" and 2 <= array.shape[-1] <= 16


def _columns(key: str, array: np.ndarray) -> dict[str, Any]:
    if key:
        return {} if array.dtype.names else {key: array}
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    return matrix_columns(array)


def _leaves_of(key: str, array: Any) -> dict[str, tuple[str, int]]:
    """The stored column and the depth of lists of each column that an array gives."""
    found: dict[str, tuple[str, int]] = {}
    if array.ndim == 0:
        return found
    # One small row shows whether a column called `pos` really has three numbers.
    shape = (int(not array.dtype.hasobject), *(min(size, 16) for size in array.shape[1:]))
    for name, values in _columns(key, np.zeros(shape, array.dtype)).items():
        try:
            parts = list(leaves(name, to_arrow(name, values)))
        except (InputError, pa.ArrowException):
            continue
        ragged = getattr(getattr(values, "dtype", None), "metadata", None) or {}
        ragged = ragged.get("vlen", str) not in (str, bytes)
        found |= {leaf: (name, depth(column.type) + ragged) for leaf, column in parts}
    return found


def _describe(
    arrays: Mapping[str, Any], path: str, attributes: Callable[[str], Mapping[str, Any]]
) -> dict[str, Any]:
    found = {key: _leaves_of(key, array) for key, array in arrays.items()}
    levels = {name: deep for names in found.values() for name, (_, deep) in names.items()}
    # The nearest statement of a unit counts: the array's, then its group's, up to the file's.
    units: dict[str, str] = {}
    steps = path.split("/")
    for end in range(len(steps) + 1):
        fields = arrays[""].dtype.names if "" in arrays and end == len(steps) else None
        units |= stated_units(attributes("/".join(steps[:end])), fields or list(levels))
    for key in filter(None, arrays):
        own = stated_units(attributes(f"{path}/{key}"), list(found[key]))
        units |= {leaf: unit for leaf in found[key] if (unit := own.get(leaf, own.get("")))}
    for names in found.values():  # the unit of `pos` is that of `pos.x`
        units |= {n: units[of] for n, (of, _) in names.items() if of in units and n not in units}
    sizes = [prod(a.shape) // (3 if a.shape[1:][-1:] == (3,) else 1) for a in arrays.values()]
    return {
        "names": tuple(levels),
        "hits": max(sizes, default=0),
        "lists": frozenset(name for name, deep in levels.items() if deep),
        "units": units,
    }


def _as_table(arrays: Mapping[str, np.ndarray], names: Sequence[str]) -> pa.Table:
    columns: dict[str, Any] = {}
    for key, array in arrays.items():
        needed = {stored for leaf, (stored, _) in _leaves_of(key, array).items() if leaf in names}
        columns |= {name: values for name, values in _columns(key, array).items() if name in needed}
    return table_of(columns).select(names)

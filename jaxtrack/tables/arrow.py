"""Arrow tables of plain or list columns: the common form of every kind of input."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrack.errors import InputError
from jaxtrack.tables.columns import plain
from jaxtrack.tables.units import split_unit
from jaxtrack.tracks.container import offsets_of

_VECTORS = "(?:hits?|tracks?)?(?:points?|spacepoints?|pos|positions?|coords?|xyz|hits)"


def depth(kind: pa.DataType) -> int:
    """How many levels of lists a column has."""
    is_list = isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    return 1 + depth(kind.value_type) if is_list else 0


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def lengths(column: pa.Array) -> np.ndarray:
    return pc.list_value_length(column).fill_null(0).to_numpy().astype(np.int64)


def as_lists(values: pa.Array, counts: np.ndarray) -> pa.Array:
    return pa.LargeListArray.from_arrays(offsets_of(counts), values)


def as_array(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Lists of one length become the rows of a matrix."""
    column = whole(column)
    if depth(column.type) != 1 or len(sizes := np.unique(lengths(column))) > 1:
        return column.to_numpy(zero_copy_only=False)
    return column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), sizes.sum())


def leaves(name: str, column: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """A column's parts: `hits.x` for a field of records, or for a coordinate of `hits`."""
    if pa.types.is_struct(column.type):
        for field, values in zip(column.type, column.flatten(), strict=True):
            yield from leaves(f"{name}.{field.name}", values)
    elif depth(column.type) == 0:
        yield name, column
    elif _is_vector(name, column.type):
        if (lengths(column) != 3).any():
            raise InputError(f"Each point in column {name!r} must have three numbers: x, y and z.")
        stem, unit = split_unit(name)
        for index, axis in enumerate("xyz"):
            yield f"{stem}.{axis}" + (f" [{unit}]" if unit else ""), pc.list_element(column, index)
    else:
        counts = lengths(column)
        for leaf, values in leaves(name, column.flatten()):
            yield leaf, as_lists(values, counts)


def unnested(table: pa.Table | pa.RecordBatch) -> pa.Table:
    """The table with each column replaced by its `leaves`."""
    pairs = zip(table.schema.names, table.columns, strict=True)
    found = [leaf for name, column in pairs for leaf in leaves(name, whole(column))]
    return pa.table([column for _, column in found], names=[name for name, _ in found])


def to_arrow(name: str, values: Any) -> pa.Array:
    """One column from NumPy, pandas, awkward, Arrow or a list."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return whole(values)
    if type(values).__module__.startswith("awkward"):
        import awkward as ak

        return ak.to_arrow(ak.to_packed(values), extensionarray=False)
    if isinstance(values, str | bytes) or not np.iterable(values):
        raise InputError(f"Column {name!r} is a single value: give an array, an entry a hit.")
    if type(values).__module__.startswith("jax"):
        values = np.asarray(values)
    if isinstance(values, np.ndarray):
        if values.ndim > 1:
            inner = to_arrow(name, values.reshape(len(values) * values.shape[1], *values.shape[2:]))
            return as_lists(inner, np.full(len(values), values.shape[1]))
        if values.dtype.names:
            fields = {}
            for field in values.dtype.names:
                with suppress(InputError):  # the other fields can still be used
                    fields[field] = to_arrow(field, values[field])
            if fields:
                return pa.StructArray.from_arrays(list(fields.values()), list(fields))
        if values.dtype.kind in "TSU":
            values = values.astype(object) if values.dtype.kind == "T" else values
        else:
            values = values.astype(values.dtype.newbyteorder("="), copy=False)
    try:
        try:
            return whole(pa.array(values))
        except OverflowError:
            return pa.array(values, pa.uint64())
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise InputError(f"Column {name!r} must hold only numbers or only text.") from error


def table_of(columns: Mapping[str, Any]) -> pa.Table:
    arrays = {name: to_arrow(name, values) for name, values in columns.items()}
    sizes = {len(array): name for name, array in arrays.items()}
    if len(sizes) > 1:
        (n, a), (m, b), *_ = sizes.items()
        raise InputError(f"Column {a!r} has {n} rows but {b!r} has {m}: give them equal lengths.")
    return unnested(pa.table(arrays))


def _is_vector(name: str, kind: pa.DataType) -> bool:
    numbers = pa.types.is_floating(kind.value_type) or pa.types.is_integer(kind.value_type)
    return numbers and bool(re.fullmatch(_VECTORS, plain(name)))

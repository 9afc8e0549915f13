"""HDF5: a compound dataset such as larnd-sim's `segments`, a group of columns, or bare points."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxtrack.errors import import_extra
from jaxtrack.io.arrays import ArraySource, find_tables
from jaxtrack.io.source import Accept, Source, choose

h5py = import_extra("h5py", "hdf5", "HDF5")


@dataclass(frozen=True, kw_only=True)
class Hdf5Source(ArraySource):
    @contextmanager
    def opened(self) -> Iterator[Any]:
        with h5py.File(self.path, "r") as file:
            stored = file[self.table or "/"]
            yield _datasets(stored) if isinstance(stored, h5py.Group) else stored


def open_table(path: str, name: str | None, accept: Accept) -> Source:
    with h5py.File(path, "r") as file:
        groups = {"": _datasets(file)}

        def visit(key: str, item: Any) -> None:
            if isinstance(item, h5py.Group):
                groups[key] = _datasets(item)

        file.visititems(visit)
        tables = find_tables(groups, accept)
        if name is not None and name.strip("/") not in tables:
            tables |= find_tables(groups, lambda names: False)
    segments = [key for key in tables if key.split("/")[-1] == "segments"]
    if name is None and len(segments) == 1 and accept(tables[segments[0]]["names"]):
        name = segments[0]
    table = choose({key: fields["names"] for key, fields in tables.items()}, name, accept)
    return Hdf5Source(path=path, table=table, **tables[table])


def write(path: Path, tables: Iterable[pa.Table], schema: pa.Schema, metadata: str) -> None:
    text = h5py.string_dtype()
    dtype = [(f.name, text if f.type == pa.string() else _dtype(f.type)) for f in schema]
    # Through a Python file, a full disk is an OSError and not a failure inside the library.
    with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs["jaxtrack"] = metadata
        dataset = file.create_dataset("table", (0,), dtype, maxshape=(None,), chunks=(1024,))
        for table in tables:
            records = np.empty(len(table), dtype)
            for name in schema.names:
                records[name] = table[name].to_numpy()
            start = len(dataset)
            dataset.resize((start + len(records),))
            dataset[start:] = records


def _dtype(kind: pa.DataType) -> np.dtype:
    return pa.array([], kind).to_numpy(zero_copy_only=False).dtype


def _datasets(group: Any) -> dict[str, Any]:
    items = {key: group.get(key) for key in group}
    return {
        key: item for key, item in items.items() if isinstance(item, h5py.Dataset) and item.shape
    }

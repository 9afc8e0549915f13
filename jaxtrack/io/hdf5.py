"""HDF5: a compound dataset such as larnd-sim's `segments`, a group of columns, or bare points."""

import io
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxtrack.errors import import_extra
from jaxtrack.io.arrays import ArraySource, find_tables
from jaxtrack.io.source import Accept, Chunks, Source, choose

h5py = import_extra("h5py", "hdf5", "HDF5")

# The HDF5 library can crash reading text if a file is open twice and one handle closes. So one
# thread at a time opens a file, and none stays open between chunks.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, kw_only=True)
class Hdf5Source(ArraySource):
    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        while True:
            with closing(super().chunks(names, numbers, at)) as rest:
                chunk = next(rest, None)
            if chunk is None:
                return
            yield chunk
            at += max(len(chunk[1]), 1)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with _ONE_AT_A_TIME, h5py.File(self.path, "r") as file:
            stored = file[self.table or "/"]
            yield _datasets(stored) if isinstance(stored, h5py.Group) else stored


def open_table(path: str, name: str | None, accept: Accept) -> Source:
    with _ONE_AT_A_TIME, h5py.File(path, "r") as file:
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
    with _DeferringFile(path, "w+") as stream, h5py.File(stream, "w") as file:
        file.attrs["jaxtrack"] = metadata
        dataset = file.create_dataset("table", (0,), dtype, maxshape=(None,), chunks=(1024,))
        for table in tables:
            records = np.empty(len(table), dtype)
            for name in schema.names:
                records[name] = table[name].to_numpy()
            start = len(dataset)
            dataset.resize((start + len(records),))
            dataset[start:] = records
            if stream.failure:
                break


class _DeferringFile(io.FileIO):
    """Reports a failed write only at the end, because the HDF5 library crashes on a full disk."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error.with_traceback(None)
            return 0

    def __exit__(self, *details: Any) -> None:
        self.close()
        if self.failure:
            raise self.failure


def _dtype(kind: pa.DataType) -> np.dtype:
    return pa.array([], kind).to_numpy(zero_copy_only=False).dtype


def _datasets(group: Any) -> dict[str, Any]:
    items = {key: group.get(key) for key in group}
    return {
        key: item for key, item in items.items() if isinstance(item, h5py.Dataset) and item.shape
    }

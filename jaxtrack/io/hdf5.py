"""HDF5: a compound dataset such as larnd-sim's `segments`, a group of columns, or bare points."""

import io
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxtrack.errors import InputError, import_extra
from jaxtrack.io.arrays import ArraySource, find_tables
from jaxtrack.io.source import Accept, Chunks, Tables, detail
from jaxtrack.tables.arrow import as_array

h5py = import_extra("h5py", "hdf5", "HDF5")
with suppress(ImportError):
    import hdf5plugin  # noqa: F401  (it registers Blosc, LZ4, Zstandard and other compressions)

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
            if isinstance(stored, h5py.Group):
                stored = {k: v for k, v in _members(stored).items() if isinstance(v, h5py.Dataset)}
            yield stored


def open_tables(path: str, name: str | None, accept: Accept) -> Tables:
    with _ONE_AT_A_TIME, h5py.File(path, "r") as file:
        groups = dict(_walk(file, "", set()))
        if name is not None:  # it may be a second name of something, by a link
            for place in (name.strip("/"), name.strip("/").rpartition("/")[0]):
                if isinstance(group := _member(file, place or "/"), h5py.Group):
                    groups |= dict(islice(_walk(group, place, set()), 1))

        def attributes(place: str) -> Any:
            return file[place or "/"].attrs

        found = find_tables(groups, accept, attributes)
        if name is None:
            first_names = {file[key or "/"].id: key for key in reversed(found)}.values()
            found = {key: fields for key, fields in found.items() if key in first_names}
        elif name.strip("/") not in found:
            found |= find_tables(groups, lambda names: False, attributes)
    tables: Tables = {key: Hdf5Source(path=path, table=key, **found[key]) for key in found}
    for group, members in groups.items():
        for key, item in members.items():
            if isinstance(item, Exception) and (name is not None or group not in found):
                tables[f"{group}/{key}".strip("/")] = item
    return tables


def _walk(group: Any, path: str, seen: set) -> Iterator[tuple[str, dict[str, Any]]]:
    """The arrays of this group and of each below it, once, through soft and external links too."""
    seen.add(group.id)
    members = _members(group)
    below = {key: item for key, item in members.items() if isinstance(item, h5py.Group)}
    yield path, {key: item for key, item in members.items() if key not in below}
    for key, item in below.items():
        if item.id not in seen and not key.startswith("_i_"):  # PyTables' indices
            yield from _walk(item, f"{path}/{key}".strip("/"), seen)


def _members(group: Any) -> dict[str, Any]:
    members = {key: _member(group, key) for key in group if isinstance(key, str)}
    return {key: item for key, item in members.items() if item is not None}


def _member(group: Any, key: str) -> Any:
    """A group, an array, the error that says why it cannot be read, or else None."""
    try:
        item = group[key]
    except (KeyError, OSError, RuntimeError) as error:
        link = None
        with suppress(KeyError, OSError, RuntimeError):
            link = group.get(key, getlink=True)
        if not isinstance(link, h5py.SoftLink | h5py.ExternalLink):
            return error
        target = getattr(link, "filename", link.path)
        return InputError(f"{key!r} is a link to {target!r}, where nothing opens: restore that.")
    if isinstance(item, h5py.Group):
        if "nblocks" in item.attrs and "pandas_type" in item.attrs:
            return InputError(f"{key!r} is in pandas' own layout: save it with to_parquet.")
        return item
    if not isinstance(item, h5py.Dataset) or not item.shape:
        return None
    try:
        item.dtype  # noqa: B018
    except (TypeError, ValueError) as error:
        return InputError(f"{key!r} has a type that h5py lacks ({detail(error)}): convert it.")
    return _lacking_filter(key, item) or _lacking_source(key, item) or item


def _lacking_filter(key: str, dataset: Any) -> InputError | None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            cure = "unpack it with h5repack or ptrepack"
            if "hdf5plugin" not in sys.modules:
                cure = "run pip install hdf5plugin"
            method = name.decode(errors="replace")[:20] or f"filter {code}"
            return InputError(f"{key!r} is compressed with {method!r}, not installed here: {cure}.")
    return None


def _lacking_source(key: str, dataset: Any) -> InputError | None:
    """HDF5 would silently give zeros for the missing files of a virtual dataset."""
    folder = os.path.dirname(dataset.file.filename)
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        places = (os.path.join(start, source.file_name) for start in (folder, ""))
        if "%" not in source.file_name and not any(map(os.path.exists, places)):
            return InputError(f"{key!r} is kept in {source.file_name!r}, now gone: restore that.")
    return None


def write(path: Path, tables: Iterable[pa.Table], schema: pa.Schema, metadata: str) -> None:
    text = h5py.string_dtype()
    dtype = [(f.name, text if f.type == pa.string() else _dtype(f.type)) for f in schema]
    with _DeferringFile(path, "w+") as stream, h5py.File(stream, "w") as file:
        file.attrs["jaxtrack"] = metadata
        dataset = file.create_dataset("table", (0,), dtype, maxshape=(None,), chunks=(1024,))
        for table in tables:
            records = np.empty(len(table), dtype)
            for name in schema.names:
                records[name] = as_array(table[name]).reshape(records[name].shape)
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
    if pa.types.is_fixed_size_list(kind):
        return np.dtype((_dtype(kind.value_type), (kind.list_size,)))
    return pa.array([], kind).to_numpy(zero_copy_only=False).dtype

"""Telling a file's format from its first bytes, and choosing among its tables."""

import os
import re
import warnings
from importlib import import_module
from pathlib import Path

from jaxtrack.errors import InputError, InputWarning, unknown
from jaxtrack.io.source import Accept, PathLike, Source, Tables
from jaxtrack.tables.columns import listing

_ENDINGS = {"parquet": "parquet pq", "hdf5": "h5 hdf5 hdf", "root": "root", "npz": "npz npy"}
SUFFIXES = {".csv": "text"} | {f".{x}": kind for kind in _ENDINGS for x in _ENDINGS[kind].split()}
_SIGNATURES = {
    b"PAR1": "parquet",
    b"root\0": "root",
    b"\x89HDF": "hdf5",
    b"PK\x03\x04": "npz",
    b"\x93NUMPY": "npz",
}


def split_name(path: PathLike) -> tuple[str, str | None]:
    """The file, and the table within it, of `file.root:name`."""
    text = os.path.expanduser(os.fspath(path))
    if not os.path.exists(text):
        for colon in re.finditer(":", text):
            if os.path.isfile(text[: colon.start()]):
                return text[: colon.start()], text[colon.end() :] or None
    return text, None


def open_source(path: PathLike, accept: Accept) -> Source:
    """The table that `path` names, or the only one in the file whose columns pass `accept`."""
    name, tables = split_name(path)[1], open_tables(path, accept)
    chosen = candidates(tables, name, accept)
    if len(chosen) > 1:
        raise InputError(f"It holds {listing(chosen)}: choose one by writing FILE:NAME.")
    if isinstance(source := tables[chosen[0]], Exception):
        raise source
    faulty = [key for key, table in tables.items() if isinstance(table, Exception)]
    if faulty and name is None:
        warnings.warn(
            f"{path}: {listing(faulty)} cannot be read, so {chosen[0] or '/'!r} was taken: write"
            " FILE:NAME to confirm it.",
            InputWarning,
            stacklevel=2,
        )
    return source


def open_tables(path: PathLike, accept: Accept) -> Tables:
    """The tables of a file by name. Given `file:name`, a reader may leave out the others."""
    file, name = split_name(path)
    if not os.path.exists(file):
        raise InputError("There is no such file: check its name and folder.")
    kind = file_format(file)
    if name is not None and kind not in ("root", "hdf5", "npz"):
        raise InputError(f"It holds a single table, so leave out ':{name}'.")
    return import_module(f"jaxtrack.io.{kind}").open_tables(os.path.abspath(file), name, accept)


def candidates(tables: Tables, name: str | None, accept: Accept) -> list[str]:
    """The tables that could be meant: at least one."""
    if not tables:
        raise InputError("It holds no table or array of points: give a file of hits.")
    if name is not None:
        if name.strip("/") in tables:
            return [name.strip("/")]
        if within := _containing(name, list(tables)):
            return within
        raise unknown("table", name, tables)
    sources = {key: table for key, table in tables.items() if isinstance(table, Source)}
    likeness = {key: accept([*table.names, *table.unreadable]) for key, table in sources.items()}
    fitting = [key for key in sources if likeness[key] == max(1, *likeness.values())]
    # larnd-sim and ndlar_flow keep the true steps in `segments`, beside other tables of points.
    return _containing("segments", fitting) or fitting or list(tables)


def _containing(name: str, keys: list[str]) -> list[str]:
    """`segments` stands for `mc_truth/segments`, and for `mc_truth/segments/data`."""
    ends = (f"/{name.strip('/')}", f"/{name.strip('/')}/data")
    return [key for key in keys if f"/{key}".endswith(ends)]


def file_format(file: str) -> str:
    """The module that reads this file."""
    if os.path.isdir(file):
        return "folder"
    if not os.path.isfile(file):
        raise InputError("It is a pipe or a device: name a file.")
    with open(file, "rb") as stream:
        start = stream.read(8)
    if not start:
        raise InputError("The file is empty: give one with hits.")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    suffix = Path(file).suffix.lower()
    if SUFFIXES.get(suffix) == "hdf5":  # its signature may follow a block of the user's
        return "hdf5"
    if SUFFIXES.get(suffix, "text") != "text":
        raise InputError(f"It is not really a {suffix} file: rename it, or write it again.")
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", file.lower())).suffix
    if suffix in (".json", ".jsonl", ".ndjson"):
        return "json"
    return "megalib" if suffix in (".sim", ".evta", ".tra") else "text"

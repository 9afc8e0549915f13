"""Telling a file's format from its first bytes."""

import os
import re
from importlib import import_module
from pathlib import Path

from jaxtrack.errors import InputError
from jaxtrack.io.source import Accept, PathLike, Source

SUFFIXES = {
    ".csv": "text",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".hdf": "hdf5",
    ".root": "root",
    ".npz": "npz",
    ".npy": "npz",
}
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
    file, name = split_name(path)
    if not os.path.exists(file):
        raise InputError("There is no such file: check its name and folder.")
    if not os.path.isfile(file):
        raise InputError("It is a folder, pipe or device: name a file.")
    kind = _format(file)
    if name is not None and kind not in ("root", "hdf5", "npz"):
        raise InputError(f"It holds a single table, so leave out ':{name}'.")
    return import_module(f"jaxtrack.io.{kind}").open_table(os.path.abspath(file), name, accept)


def _format(file: str) -> str:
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
    return "megalib" if re.search(r"\.sim(\.gz|\.bz2|\.xz)?$", file.lower()) else "text"

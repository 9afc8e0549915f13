"""NumPy's .npz and .npy files. Arrays of Python objects are refused: loading would run a pickle."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxtrack.errors import InputError
from jaxtrack.io.arrays import ArraySource, find_tables
from jaxtrack.io.source import Accept, Tables


@dataclass(frozen=True, kw_only=True)
class NumpySource(ArraySource):
    @contextmanager
    def opened(self) -> Iterator[Any]:
        if not zipfile.is_zipfile(self.path):
            yield np.load(self.path, mmap_mode="r", allow_pickle=False)
            return
        with np.load(self.path, allow_pickle=False) as file:
            if self.table == _EACH_A_TRACK:
                points = [file[key] for key in file]
                ids = np.repeat(np.arange(len(points)), [len(array) for array in points])
                yield {"track_id": ids} | dict(zip("xyz", np.concatenate(points).T, strict=True))
            elif self.table:
                yield file[self.table]
            else:
                shells = _shells(self.path).items()
                yield {key: file[key] for key, shell in shells if getattr(shell, "ndim", 0)}


_EACH_A_TRACK = "*"


def open_tables(path: str, name: str | None, accept: Accept) -> Tables:
    shells = _shells(path)
    faults: Tables = {key: item for key, item in shells.items() if isinstance(item, InputError)}
    unnamed = [s for key, s in shells.items() if re.fullmatch(r"arr_\d+", key) and not faults]
    if (
        name is None
        and len(unnamed) == len(shells) > 1
        and {s.shape[1:] for s in unnamed} == {(3,)}
    ):
        hits = sum(map(len, unnamed))  # np.savez(path, *tracks)
        names = ("track_id", *"xyz")
        return {"": NumpySource(path=path, table=_EACH_A_TRACK, names=names, hits=hits)}
    notes = {}
    if texts := [k for k, s in shells.items() if k not in faults and s.dtype.kind in "SU"]:
        with suppress(TypeError), np.load(path, allow_pickle=False) as file:  # a .npy has none
            notes = {key: file[key] for key in texts if shells[key].size <= 1}
    wanted = accept if name is None else lambda names: False
    found = find_tables({"": shells}, wanted, lambda place: {} if place else notes)
    tables: Tables = {key: NumpySource(path=path, table=key, **found[key]) for key in found}
    return tables if "" in tables else tables | faults


def _shells(path: str) -> dict[str, Any]:
    """Arrays with the shapes and types of those in the file, without their contents."""
    with open(path, "rb") as stream:
        if stream.read(2) != b"PK":
            stream.seek(0)
            return {"array": _shell(stream)}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise InputError("It is a zip archive or a spreadsheet: unpack it, or save it as CSV.")
        shells = {}
        for member in members:
            with archive.open(member) as packed:
                shells[member.removesuffix(".npy")] = _shell(packed)
        return shells


def _shell(stream: IO[bytes]) -> np.ndarray | InputError:
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject and shape:
        return InputError(
            "It holds Python objects, which are unsafe to load: save plain arrays track_id, x, y"
            " and z, with any text as dtype str."
        )
    return np.broadcast_to(np.zeros((), dtype), shape)

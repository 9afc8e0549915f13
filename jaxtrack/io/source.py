"""What the reader of each format provides, and how its failures are reported."""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from jaxtrack.errors import InputError

PathLike = str | os.PathLike[str]
Accept = Callable[[Sequence[str]], int]  # how like the wanted table these columns are: 0 if unlike
Chunks = Generator[tuple[int, pa.Table], None, None]
# Columns with a row for each entry, or else with as many rows for each as the counts say.
Entries = tuple[dict[str, np.ndarray], np.ndarray | None]

CHUNK_HITS = 1 << 18


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """A table in a file. It is small and holds nothing open, so it can go to another process.

    Attributes:
        path: the absolute path of the file.
        names: the columns.
        hits: roughly how many hits the table holds.
        lists: the columns that hold lists.
        units: the units that the file records for its columns, outside their names.
        unreadable: the columns that are not among `names`, each with the cause and the cure.
        keys: the columns that identify a track, where the format says which they are.
        geant4: whether Geant4 wrote it, whose own unit is mm.
    """

    path: str
    names: tuple[str, ...]
    hits: int
    lists: frozenset[str] = frozenset()
    units: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    keys: tuple[str, ...] = ()
    geant4: bool = False

    @abstractmethod
    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        """These columns, in at least one chunk. `numbers` are those that must be numeric.

        Each chunk comes with a place `at` from which reading can start again. If successive chunks
        have the same place, it is that of the first of them.
        """


# What each format's `open_tables` gives. One table's fault is a value, so that it stops no other.
Tables = dict[str, Source | Exception]


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Name the file in any error, and put those of the formats' libraries in plain words."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{path}: {explained(error)}") from error


def explained(error: Exception) -> str:
    """The cause and the cure of a failure to read."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, PermissionError):
        return "You may not read it: check its permissions."
    if isinstance(error, BlockingIOError):
        return "Another program has locked it: run again once that has closed it."
    # A damaged offset makes a seek fail with one of these two.
    if isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL, errno.EOVERFLOW):
        cause = os.strerror(error.errno or 0)
        return f"The system cannot read it ({cause}): check the disk or the mount, and run again."
    if isinstance(error, ImportError):
        return f"Reading it needs a library that is missing ({detail(error)}): install that."
    if isinstance(error, NotImplementedError):
        return f"It uses a feature that cannot be read ({detail(error)}): save plain columns."
    # On damaged bytes, these libraries raise nearly every kind of error.
    return f"It is cut off or damaged ({detail(error)}): copy or write it again."


def detail(error: Exception) -> str:
    text = " ".join(str(error).split())[:120] or type(error).__name__
    return "".join(letter for letter in text if letter.isprintable())

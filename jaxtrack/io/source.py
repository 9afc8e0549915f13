"""What the reader of each format provides, and how its failures are reported."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import pyarrow as pa

from jaxtrack.errors import InputError, unknown
from jaxtrack.tracks.columns import listing

PathLike = str | os.PathLike[str]
Accept = Callable[[Sequence[str]], bool]  # whether these are the columns of the wanted table
Chunks = Generator[tuple[int, pa.Table], None, None]

CHUNK_HITS = 1 << 18


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """A table in a file. It is small and holds nothing open, so it can go to another process.

    Attributes:
        path: the absolute path of the file.
        names: the columns.
        hits: roughly how many hits the table holds.
        flat: whether no column holds lists.
        units: the units that the file records for its columns, outside their names.
    """

    path: str
    names: tuple[str, ...]
    hits: int
    flat: bool = True
    units: dict[str, str] = field(default_factory=dict)

    @abstractmethod
    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        """These columns, in at least one chunk. `numbers` are those that must be numeric.

        Each chunk comes with a place `at` from which reading can start again. If successive chunks
        have the same place, it is that of the first of them.
        """


def choose(tables: dict[str, Sequence[str]], name: str | None, accept: Accept) -> str:
    """Which of a file's tables to read, given the columns of each."""
    if not tables:
        raise InputError("It holds no table or array of points: give a file of hits.")
    if name is not None:
        if name.strip("/") not in tables:
            raise unknown("table", name, tables)
        return name.strip("/")
    fitting = [table for table, columns in tables.items() if accept(columns)] or list(tables)
    if len(fitting) > 1:
        raise InputError(f"It holds {listing(fitting)}: choose one by writing FILE:NAME.")
    return fitting[0]


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Name the file in any error, and put those of the formats' libraries in plain words."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: You may not read it: check its permissions.") from error
    except (MemoryError, Warning):
        raise
    except Exception as error:  # on damaged bytes, these libraries raise nearly every kind
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        detail = "".join(letter for letter in detail if letter.isprintable())
        raise InputError(
            f"{path}: It is cut off or damaged ({detail}): copy or write it again."
        ) from error

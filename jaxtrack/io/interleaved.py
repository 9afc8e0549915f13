"""Copying the rows of interleaved tracks to a temporary file for each part.

In a file sorted by plane, every part has rows from its start to its end. If each read them all,
the time would grow as the square of the file's size.
"""

import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from jaxtrack.errors import InputError, InputWarning
from jaxtrack.io.parts import Part, numbers_among
from jaxtrack.io.source import detail, reading
from jaxtrack.ordering.groups import Groups

_PASSES = 3  # a copy costs about as much as reading the file this often
_BATCH_ROWS = 1 << 21  # each batch hashes the keys of all tracks again, so it must be large


@contextmanager
def with_own_copies(parts: Mapping[int, Part]) -> Iterator[dict[int, Part]]:
    """The same parts. Where it saves time, they read copies that last as long as this context."""
    files: dict[str, dict[int, Part]] = defaultdict(dict)
    for number, part in parts.items():
        if part.only is not None:
            files[part.path][number] = part
    found = dict(parts)
    with ExitStack() as stack:
        for path, shares in files.items():
            first, end = np.array([part.rows for part in shares.values()]).T
            if (end - first).sum() <= _PASSES * (end.max() - first.min()):
                continue
            try:
                with ExitStack() as attempt:
                    folder = attempt.enter_context(tempfile.TemporaryDirectory(prefix="jaxtrack-"))
                    found |= _copied(shares, Path(folder))
                    stack.push(attempt.pop_all())
            except InputError:
                pass  # each part that the damage touches will report it
            except OSError as error:
                warnings.warn(
                    f"The tracks of {path} are interleaved, and a sorted copy cannot be written"
                    f" ({detail(error)}), so reading is slow: set TMPDIR to a folder with room.",
                    InputWarning,
                    stacklevel=1,
                )
        yield found


def _copied(parts: dict[int, Part], folder: Path) -> dict[int, Part]:
    """Parts of one file, in their order there."""
    copies = {n: replace(part, copy=str(folder / f"{n}.arrows")) for n, part in parts.items()}
    each = [part.only for part in parts.values() if part.only is not None]
    keys = tuple(map(np.concatenate, zip(*each, strict=True)))
    # Any other track belongs to a place past the last part.
    place_of = np.append(np.arange(len(each)).repeat([len(own[0]) for own in each]), len(each))
    files = [str(part.copy) for part in copies.values()]
    for table, track in _batches(list(parts.values()), keys):
        place = place_of.take(track, mode="clip")
        groups = Groups.of(place)
        for own in np.split(groups.rows, groups.counts.cumsum()[:-1]):
            if place[own[0]] < len(files):
                with (
                    open(files[place[own[0]]], "ab") as file,
                    pa.ipc.new_stream(file, table.schema) as stream,
                ):
                    stream.write_table(table.take(own))
    return copies


def _batches(
    parts: list[Part], keys: tuple[np.ndarray, ...]
) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """The rows that these parts span, each with the place of its track among `keys`."""
    spans = np.array([part.rows for part in parts])
    span = replace(parts[0], rows=(int(spans.min()), int(spans.max())), last=True)
    waiting: list[pa.Table] = []
    left = int(np.ptp(spans))
    with reading(span.path):
        for table in span.tables():
            waiting.append(table)
            left -= len(table)
            if not left or sum(map(len, waiting)) >= _BATCH_ROWS:
                batch, waiting = pa.concat_tables(waiting).combine_chunks(), []
                yield batch, numbers_among(keys, batch, span.layout)

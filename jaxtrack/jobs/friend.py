"""A result with an entry for each entry of the input, which ROOT takes as a friend tree."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa

from jaxtrack.errors import InputError
from jaxtrack.fitting.result import Columns, key_names
from jaxtrack.inference.status import WORDS
from jaxtrack.io import Part
from jaxtrack.io.atomic import atomic_path
from jaxtrack.io.source import CHUNK_HITS, Entries, reading
from jaxtrack.io.writing import metadata_text
from jaxtrack.jobs.rows import Header
from jaxtrack.jobs.run import Run
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.arrow import whole
from jaxtrack.tables.keys import checked_key, track_numbers
from jaxtrack.tracks.nesting import tracks_per_entry


def check_complete(run: Run) -> None:
    """After a gap, every entry would stand beside another's hits."""
    if failures := run.failures():
        raise InputError("\n".join(["A friend needs every entry, so none is written.", *failures]))


def write_friend(path: str, run: Run, settings: Settings, inputs: Sequence[str]) -> None:
    """Write a finished run. Several files follow each other, as in a TChain."""
    from jaxtrack.io.root import write_entries

    check_complete(run)
    # uproot writes no lists of text, so words become their places in these lists.
    codes = {"status": WORDS.tolist(), "particle": list(settings.particles)}
    with atomic_path(path, inputs) as partial:
        metadata = metadata_text(settings.record() | {"codes": codes})
        write_entries(partial, _alike(_entries(run, codes)), metadata)


def _entries(run: Run, codes: dict[str, list[str]]) -> Iterator[Entries]:
    header = Header(tuple(run.columns(number)) for number in run.finished)
    for _, group in groupby(enumerate(run.parts), lambda pair: pair[1].path):
        numbers, parts = zip(*group, strict=True)
        results = (_coded(header.filled(run.columns(number)), codes) for number in numbers)
        if parts[0].layout.flat:
            yield from _for_each_hit(parts[0], list(results))
        else:
            for part, columns in zip(parts, results, strict=True):
                yield columns, tracks_per_entry(part.read())


def _for_each_hit(part: Part, results: list[Columns]) -> Iterator[Entries]:
    """Where an entry is a hit, it gets the result of its track."""
    columns = {name: np.concatenate([result[name] for result in results]) for name in results[0]}
    keys = part.layout.keys
    with reading(part.path):
        table = pa.concat_tables(t for _, t in part.source.chunks(keys or [part.layout.along]))
        ids = [checked_key(name, whole(table[name])) for name in keys]
    tracks = track_numbers(ids) if ids else np.zeros(len(table), int)
    for start in range(0, max(len(tracks), 1), CHUNK_HITS):
        yield {name: v[tracks[start : start + CHUNK_HITS]] for name, v in columns.items()}, None


def _coded(columns: Columns, codes: dict[str, list[str]]) -> Columns:
    """Numbers only. Keys that are text are left out: the input has them in the same entry."""
    keys, coded = key_names(columns), {}
    for name, values in columns.items():
        if values.dtype.kind in "biuf":
            coded[name] = values
        elif name not in keys:
            coded[name] = np.full(len(values), -1, np.int32)
            for code, word in enumerate(codes[name]):
                coded[name][values == word] = code
    return coded


def _alike(chunks: Iterator[Entries]) -> Iterator[Entries]:
    shapes = set()
    for columns, counts in chunks:
        shapes.add((counts is None, *((name, values.dtype) for name, values in columns.items())))
        if len(shapes) > 1:
            raise InputError("The files differ in their lists or ids: write a friend for each.")
        yield columns, counts

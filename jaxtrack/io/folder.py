"""A folder of Parquet files as one table, with the `name=value` of its sub-folders as columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from jaxtrack.errors import InputError
from jaxtrack.io.cells import id_type
from jaxtrack.io.parquet import ParquetSource, open_file
from jaxtrack.io.source import Accept, Chunks, Source, Tables, reading

# How Spark, dask, DuckDB and Arrow name the pieces of one table, which a track may straddle.
_PIECE = re.compile(r"part[-.]\d.*|data_\d+\..*|[\da-f]{32}.*")
_ROW_GROUPS = 1 << 32  # a place to start reading counts this many for each file


@dataclass(frozen=True, kw_only=True)
class FolderSource(Source):
    files: tuple[ParquetSource, ...]
    constants: dict[str, pa.Array]  # columns with one value for each file

    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        stored = [name for name in names if name not in self.constants] or [self.files[0].names[0]]
        first, group = divmod(at, _ROW_GROUPS)
        schema = None
        for number, file in enumerate(self.files[first:], first):
            with reading(Path(file.path).relative_to(self.path)):
                if any(name not in file.names for name in stored) or file.units != self.units:
                    raise InputError(_DIFFERENT)
                for place, table in file.chunks(stored, numbers, group if number == first else 0):
                    if table.schema.types != (schema := schema or table.schema).types:
                        raise InputError(_DIFFERENT)
                    for name in self.constants.keys() & names:
                        values = pa.repeat(self.constants[name][number], len(table))
                        table = table.append_column(name, values)
                    yield number * _ROW_GROUPS + place, table.select(names)


_DIFFERENT = "Its columns, types or units are not those of the first file: name the files instead."


def open_tables(path: str, name: str | None, accept: Accept) -> Tables:
    places = [file.relative_to(path) for file in parquet_files(path)]
    if not places:
        raise InputError("It is a folder with no Parquet file: name the files of hits in it.")
    files = []
    for place in places:
        with reading(place):
            files.append(open_file(str(path / place)))
    # A file without rows may have no proper types.
    filled = [(place, file) for place, file in zip(places, files, strict=True) if file.hits]
    places, files = map(list, zip(*filled or [(places[0], files[0])], strict=True))
    labels = [dict(step.split("=", 1) for step in p.parent.parts if "=" in step) for p in places]
    constants = {}
    for label in labels[0]:
        values = pa.array([unquote(found.get(label, "")) for found in labels])
        kind = id_type(label, values)
        constants[label] = values if kind == "object" else values.cast(kind)
    if not all(_PIECE.fullmatch(place.name) for place in places):
        constants["file"] = pa.array([place.as_posix() for place in places])
    constants = {name: values for name, values in constants.items() if name not in files[0].names}
    source = FolderSource(
        path=path,
        names=(*constants, *files[0].names),
        hits=sum(file.hits for file in files),
        lists=files[0].lists,
        units=files[0].units,
        files=tuple(files),
        constants=constants,
    )
    return {"": source}


def parquet_files(folder: str) -> list[Path]:
    """In natural order, so `part-9` before `part-10`, and without hidden files and `_metadata`."""

    def natural(file: Path) -> list:
        return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", str(file)))]

    files = (f for f in Path(folder).rglob("*") if f.suffix.lower() in (".parquet", ".pq"))
    shown = (f for f in files if not any(p[0] in "._" for p in f.relative_to(folder).parts))
    return sorted(filter(Path.is_file, shown), key=natural)

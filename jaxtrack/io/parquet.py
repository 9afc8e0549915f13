"""Parquet, with plain, list or record columns."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from jaxtrack.io.source import CHUNK_HITS, Accept, Chunks, Source, Tables
from jaxtrack.tables.arrow import depth, leaves, unnested
from jaxtrack.tables.units import WHOLE_TABLE, stated_units


@dataclass(frozen=True, kw_only=True)
class ParquetSource(Source):
    parents: dict[str, str]  # the stored column that each of `names` is part of

    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        stored = list(dict.fromkeys(self.parents[name] for name in names))
        with _open(self.path) as file:
            rows = file.metadata.num_rows
            if rows == 0:
                yield 0, unnested(file.schema_arrow.empty_table().select(stored)).select(names)
                return
            size = max(1, CHUNK_HITS * rows // self.hits)
            for group in range(at, file.num_row_groups):
                for batch in file.iter_batches(size, [group], stored):
                    yield group, unnested(batch).select(names)


def open_tables(path: str, name: str | None, accept: Accept) -> Tables:
    return {"": open_file(path)}


def open_file(path: str) -> ParquetSource:
    with _open(path) as file:
        schema, metadata = file.schema_arrow, file.metadata
    found = [
        (leaf, field, depth(column.type))
        for field in schema
        for leaf, column in leaves(field.name, pa.nulls(0, field.type))
    ]
    names = [leaf for leaf, _, _ in found]
    notes = dict(schema.metadata or {})
    with suppress(ValueError, TypeError):
        notes |= json.loads(notes.get(b"PANDAS_ATTRS", b"{}"))  # DataFrame.attrs
    units = stated_units(notes, names)
    for field in schema:
        for prefix, unit in _field_units(field, field.name):
            units |= {leaf: unit for leaf in names if f"{leaf}.".startswith(f"{prefix}.")}
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    return ParquetSource(
        path=path,
        names=tuple(names),
        hits=sum(max(g.column(i).num_values for i in range(g.num_columns)) for g in groups),
        lists=frozenset(leaf for leaf, _, levels in found if levels),
        units=units,
        parents={leaf: field.name for leaf, field, _ in found},
    )


def _field_units(field: pa.Field, name: str) -> Iterator[tuple[str, str]]:
    """The units in the metadata of a field, then in that of the fields within it."""
    if unit := stated_units(field.metadata or {}, ()).get(WHOLE_TABLE):
        yield name, unit
    for inner in map(field.type.field, range(field.type.num_fields)):
        yield from _field_units(inner, name if depth(field.type) else f"{name}.{inner.name}")


def write(path: Path, tables: Iterable[pa.Table], schema: pa.Schema, metadata: str) -> None:
    schema = schema.with_metadata({"jaxtrack": metadata})
    repetitive = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with (
        open(path, "wb") as stream,
        pq.ParquetWriter(
            stream, schema, use_dictionary=repetitive, write_page_checksum=True
        ) as out,
    ):
        for table in tables:
            out.write_table(table, row_group_size=CHUNK_HITS)


def _open(path: str) -> pq.ParquetFile:
    # Buffered, so that a huge row group is not held in memory whole.
    return pq.ParquetFile(
        path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
    )

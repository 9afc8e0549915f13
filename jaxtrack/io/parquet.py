"""Parquet, with plain, list or record columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from jaxtrack.io.source import CHUNK_HITS, Accept, Chunks, Source
from jaxtrack.tracks.arrow import depth, leaves, unnested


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


def open_table(path: str, name: str | None, accept: Accept) -> Source:
    with _open(path) as file:
        schema, metadata = file.schema_arrow, file.metadata
    found = [
        (leaf, field, depth(column.type))
        for field in schema
        for leaf, column in leaves(field.name, pa.nulls(0, field.type))
    ]
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    return ParquetSource(
        path=path,
        names=tuple(leaf for leaf, _, _ in found),
        hits=sum(max(g.column(i).num_values for i in range(g.num_columns)) for g in groups),
        flat=not any(levels for _, _, levels in found),
        units={
            leaf: unit.decode()
            for leaf, field, _ in found
            for key, unit in (field.metadata or {}).items()
            if key in (b"unit", b"units")
        },
        parents={leaf: field.name for leaf, field, _ in found},
    )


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

"""JSON: an object of columns, as Wire-Cell's point clouds are, or an object for each row."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from jaxtrack.errors import InputError
from jaxtrack.io.lines import whole_text
from jaxtrack.io.source import Accept, Chunks, Source, Tables
from jaxtrack.tables.arrow import depth, leaves, to_arrow
from jaxtrack.tables.columns import is_key, is_track_key, plain
from jaxtrack.tables.units import stated_units

_VALUE = re.compile(r"\S")
# Wire-Cell's. The first may be all that one flash matches, which the second then divides.
_CLUSTERS = ("cluster_id", "real_cluster_id")


@dataclass(frozen=True, kw_only=True)
class JsonSource(Source):
    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        columns, constants, _ = _load(self.path)
        sizes = {len(columns[name]): name for name in names if name in columns}
        if len(sizes) > 1:
            (n, a), (m, b), *_ = sizes.items()
            raise InputError(f"{a!r} has {n} items but {b!r} has {m}: choose with --columns.")
        rows = next(iter(sizes), max(map(len, columns.values())))
        columns |= {name: pa.repeat(constants[name], rows) for name in names if name in constants}
        yield 0, pa.table({name: columns[name] for name in names})


def open_tables(path: str, name: str | None, accept: Accept) -> Tables:
    columns, constants, unreadable = _load(path)
    if not columns and not unreadable:
        return {}
    # Other single values, such as the name of the detector, are no columns.
    ids = [name for name, value in constants.items() if is_key(name) and value is not None]
    names = (*ids, *columns)
    is_wire_cell = "cluster_id" in names and not any(map(is_track_key, names))
    clusters = [name for name in _CLUSTERS if name in names]
    source = JsonSource(
        path=path,
        names=names,
        hits=0,  # it is parsed whole, so dividing it would gain nothing
        lists=frozenset(name for name, column in columns.items() if depth(column.type)),
        units=stated_units(constants, names),
        unreadable=unreadable,
        keys=(*filter(is_key, names), *clusters) if is_wire_cell else (),
    )
    return {"": source}


def _load(path: str) -> tuple[dict[str, pa.Array], dict[str, Any], dict[str, str]]:
    """The columns, the single values, and why the remaining members cannot be read."""
    content = _parsed(whole_text(path))
    if not isinstance(content, dict):
        is_rows = isinstance(content, list) and all(isinstance(row, dict) for row in content)
        content = _columns_of(content) if is_rows else {"points": content}
    columns: dict[str, pa.Array] = {}
    constants, unreadable = {}, {}
    for name, values in content.items():
        if not isinstance(values, list) or plain(name).endswith("units"):
            constants[name] = values
            continue
        try:
            columns |= dict(leaves(name, to_arrow(name, values)))
        except InputError as error:
            unreadable[name] = str(error)
    # In {"tracks": [{"id": 1, "x": [...]}, ...]}, the names that matter are the inner ones.
    if len({name.partition(".")[0] for name in columns}) == 1:
        columns = {name.partition(".")[2] or name: column for name, column in columns.items()}
    if (real := columns.get(_CLUSTERS[1])) is not None and _holds_flags(real):
        columns[_CLUSTERS[1]] = pa.repeat(pa.scalar(0, real.type), len(real))
    return columns, constants, unreadable


def _holds_flags(column: pa.Array) -> bool:
    """Some of Wire-Cell's layers mark points with 0 and 1 there, which divides no cluster."""
    return not depth(column.type) and set(column.unique().to_pylist()) == {0, 1}


def _columns_of(rows: list[dict]) -> dict[str, list]:
    names = {name: None for row in rows for name in row}
    return {name: [row.get(name) for row in rows] for name in names}


def _parsed(text: str) -> Any:
    """One value, or the list of those that follow each other, as in JSON Lines."""
    decoder, values, place = json.JSONDecoder(), [], 0
    while start := _VALUE.search(text, place):
        try:
            value, place = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise InputError(
                f"Line {error.lineno} is not valid JSON ({error.msg}): correct it, and check that"
                " the file is not cut off."
            ) from error
        values.append(value)
    return values[0] if len(values) == 1 else values

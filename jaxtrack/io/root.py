"""ROOT: a TTree or an RNTuple, flat or with lists of hits, or a matrix of points."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxtrack.errors import InputError, import_extra
from jaxtrack.io.arrays import ArraySource, matrix_columns
from jaxtrack.io.source import CHUNK_HITS, Accept, Chunks, Source, choose
from jaxtrack.tracks.arrow import depth, leaves, table_of, to_arrow

uproot = import_extra("uproot", "root", "ROOT")
ak = import_extra("awkward", "root", "ROOT")

_TREES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_MATRICES = ("TMatrixT<double>", "TMatrixT<float>")


@dataclass(frozen=True, kw_only=True)
class TreeSource(Source):
    table: str
    parents: dict[str, str]  # the branch that each of `names` is part of

    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        stored = list(dict.fromkeys(self.parents[name] for name in names))
        with _opened(self.path) as file:
            tree = file[self.table]
            step = max(1, CHUNK_HITS * tree.num_entries // max(self.hits, 1))
            # Whole baskets or clusters, so that none is unpacked twice.
            edges = np.array([*_natural_edges(tree, stored), tree.num_entries])
            while True:
                stop = int(edges[min(int(np.searchsorted(edges, at + step)), len(edges) - 1)])
                columns = {_column(key): _array(tree, key, at, stop) for key in stored}
                yield at, table_of(columns).select(names)
                if (at := stop) >= tree.num_entries:
                    return


@dataclass(frozen=True, kw_only=True)
class MatrixSource(ArraySource):
    @contextmanager
    def opened(self) -> Iterator[Any]:
        with _opened(self.path) as file:
            yield _matrix(file[self.table])


def open_table(path: str, name: str | None, accept: Accept) -> Source:
    with _opened(path) as file:
        classes = file.classnames(cycle=False)
        if name is not None and ";" in name and name in file:
            classes[name] = file.classname_of(name)
        if name is not None and name.strip("/") in classes:
            classes = {name.strip("/"): classes[name.strip("/")]}
        found: dict[str, Any] = {}
        for key, kind in classes.items():
            if kind in _TREES:
                found[key] = _columns(file[key])
            elif kind in _MATRICES:
                found[key] = matrix_columns(_matrix(file[key]))
        table = choose({key: list(columns) for key, columns in found.items()}, name, accept)
        columns = found[table]
        if classes[table] in _MATRICES:
            hits = len(_matrix(file[table]))
            return MatrixSource(path=path, table=table, names=tuple(columns), hits=hits)
        return TreeSource(
            path=path,
            table=table,
            names=tuple(columns),
            hits=_estimated_hits(file[table], columns, path),
            flat=not any(levels for _, levels in columns.values()),
            parents={leaf: key for leaf, (key, _) in columns.items()},
        )


def write(path: Path, tables: Iterable[pa.Table], schema: pa.Schema, metadata: str) -> None:
    def branch(column: pa.ChunkedArray) -> Any:
        return ak.Array(column.to_pylist()) if column.type == pa.string() else column.to_numpy()

    empty = schema.empty_table()
    types = {
        f.name: "string" if f.type == pa.string() else branch(empty[f.name]).dtype for f in schema
    }
    with open(path, "w+b") as stream, uproot.recreate(stream) as file:
        file["jaxtrack"] = metadata
        tree = file.mktree("table", types)
        for table in tables:
            for start in range(0, len(table), CHUNK_HITS):
                piece = table.slice(start, CHUNK_HITS)
                tree.extend({name: branch(piece[name]) for name in schema.names})


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    # An open file, so that uproot takes nothing in the name for a URL or an object.
    with open(path, "rb") as stream, uproot.open(stream, array_cache=None) as file:
        yield file


def _matrix(stored: Any) -> np.ndarray:
    shape = stored.member("fNrows"), stored.member("fNcols")
    return np.asarray(stored.member("fElements"), np.float64).reshape(shape)


def _is_tree(table: Any) -> bool:
    return isinstance(table, uproot.TTree)


def _column(key: str) -> str:
    """`hits.x` from uproot's `hits/hits.x`."""
    parent, _, name = key.rpartition("/")
    return name if "." in name or not parent else f"{parent.rstrip('.')}.{name}"


def _array(table: Any, key: str, start: int, stop: int) -> pa.Array:
    return to_arrow(key, table[key].array(entry_start=start, entry_stop=stop, array_cache=None))


def _columns(table: Any) -> dict[str, tuple[str, int]]:
    """The branch and the depth of lists of each column."""
    if _is_tree(table):
        keys = [key for key, branch in table.items() if not branch.branches]
    else:
        keys = table.keys(recursive=False)
    found = {}
    for key in keys:
        # Trees often hold classes that uproot cannot read, beside the hits.
        with suppress(
            ValueError, NotImplementedError, TypeError, InputError, uproot.DeserializationError
        ):
            for leaf, column in leaves(_column(key), _array(table, key, 0, 0)):
                found[leaf] = key, depth(column.type)
    return found


def _estimated_hits(table: Any, columns: dict[str, tuple[str, int]], path: str) -> int:
    lists = {key for key, levels in columns.values() if levels}
    if not lists:
        return int(table.num_entries)
    if _is_tree(table):
        sizes = (table[key].uncompressed_bytes // 6 for key in lists)  # float32 or float64
        return max(table.num_entries, *sizes)
    return max(table.num_entries, Path(path).stat().st_size // 12)


def _natural_edges(table: Any, keys: Sequence[str]) -> list[int]:
    if _is_tree(table):
        return sorted(map(int, table[keys[-1]].entry_offsets))
    return [cluster.num_first_entry for cluster in table.cluster_summaries]

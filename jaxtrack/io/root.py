"""ROOT: a TTree or an RNTuple, flat or with lists of hits, or a matrix of points."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxtrack.errors import InputError, import_extra
from jaxtrack.io.arrays import ArraySource, matrix_columns
from jaxtrack.io.source import CHUNK_HITS, Accept, Chunks, Entries, Source, Tables, detail
from jaxtrack.tables.arrow import as_array, depth, leaves, table_of, to_arrow
from jaxtrack.tables.units import is_unit, split_unit

uproot = import_extra("uproot", "root", "ROOT")
ak = import_extra("awkward", "root", "ROOT")

_TREES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_MATRICES = ("TMatrixT<double>", "TMatrixT<float>")
_GEANT4_VERSION = 40000  # Geant4 has its own writer, which always claims to be ROOT 4.00/00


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


def open_tables(path: str, name: str | None, accept: Accept) -> Tables:
    tables: Tables = {}
    with _opened(path) as file:
        if Path(path).stat().st_size < file.file.fEND:
            raise EOFError("it is shorter than its header says")
        classes = file.classnames(cycle=False)
        if name is not None and ";" in name and name in file:
            classes[name] = file.classname_of(name)
        if name is not None and (kind := classes.get(name.strip("/"))):
            if kind not in (*_TREES, *_MATRICES, "TDirectory"):
                raise InputError(f"{name!r} is a {kind}: name a tree or a matrix of points.")
            classes = classes if kind == "TDirectory" else {name.strip("/"): kind}
        for key, kind in classes.items():
            try:
                if kind in _TREES:
                    tables[key] = _tree_source(path, key, file[key])
                elif kind in _MATRICES:
                    matrix = _matrix(file[key])
                    names = tuple(matrix_columns(matrix))
                    tables[key] = MatrixSource(path=path, table=key, names=names, hits=len(matrix))
            except Exception as error:
                tables[key] = error
    return tables


def _tree_source(path: str, name: str, table: Any) -> TreeSource:
    if _is_tree(table):
        keys = [key for key, branch in table.items() if not branch.branches]
    else:
        keys = table.keys(recursive=False)
    parents: dict[str, str] = {}
    units: dict[str, str] = {}
    lists, unreadable = set(), {}
    for key in keys:
        try:
            found = dict(leaves(_column(key), _array(table, key, 0, 0)))
        except Exception as error:  # no hits were read yet: it is the type that uproot cannot take
            unreadable[_column(key)] = _beyond_uproot(error)
            continue
        parents |= dict.fromkeys(found, key)
        lists |= {leaf for leaf, column in found.items() if depth(column.type)}
        if unit := _titled_unit(table[key]):
            units |= dict.fromkeys(found, unit)
    return TreeSource(
        path=path,
        table=name,
        names=tuple(parents),
        hits=_estimated_hits(table, {parents[leaf] for leaf in lists}, path),
        lists=frozenset(lists),
        units=units,
        unreadable=unreadable,
        geant4=_is_tree(table) and table.file.fVersion % 1_000_000 == _GEANT4_VERSION,
        parents=parents,
    )


def _titled_unit(branch: Any) -> str | None:
    """From a title such as `x [mm]`. The brackets of `x[n]/F` hold a length instead."""
    title = getattr(branch, "title" if isinstance(branch, uproot.TBranch) else "description", "")
    unit = split_unit(title or "")[1] or title or ""
    is_counter = getattr(getattr(branch, "count_branch", None), "name", None) == unit
    is_own_name = branch.name.endswith(unit) and not split_unit(branch.name)[1]
    is_leaf_type = (title or "").endswith(f"/{unit}") and len(unit) == 1
    return unit if is_unit(unit) and not (is_counter or is_own_name or is_leaf_type) else None


def _beyond_uproot(error: Exception) -> str:
    return f"Its class is beyond uproot ({detail(error)}): copy it to plain vectors in ROOT."


def write(path: Path, tables: Iterable[pa.Table], schema: pa.Schema, metadata: str) -> None:
    def branch(column: pa.ChunkedArray) -> Any:
        return ak.Array(column.to_pylist()) if column.type == pa.string() else as_array(column)

    def kind(of: pa.DataType) -> Any:
        if pa.types.is_fixed_size_list(of):
            return np.dtype((kind(of.value_type), (of.list_size,)))
        return "string" if of == pa.string() else as_array(pa.array([], of)).dtype

    types = {field.name: kind(field.type) for field in schema}
    with open(path, "w+b") as stream, uproot.recreate(stream) as file:
        file["jaxtrack"] = metadata
        tree = file.mktree("table", types)
        for table in tables:
            for start in range(0, len(table), CHUNK_HITS):
                piece = table.slice(start, CHUNK_HITS)
                tree.extend({name: branch(piece[name]) for name in schema.names})


def write_entries(path: Path, chunks: Iterable[Entries], metadata: str) -> None:
    """A tree of numbers. Where entries have counts, each branch is an array `name[n_tracks]`."""
    with open(path, "w+b") as stream, uproot.recreate(stream) as file:
        file["jaxtrack"] = metadata
        tree = None
        for columns, counts in chunks:
            branches = columns if counts is None else {"": ak.unflatten(ak.zip(columns), counts)}
            if tree is None:
                types = {name: ak.type(values).content for name, values in branches.items()}
                tree = file.mktree(
                    "table", types, counter_name=lambda _: "n_tracks", field_name=lambda _, f: f
                )
            if len(next(iter(branches.values()))):
                tree.extend(branches)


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
    branch = table[key]
    if start == stop and _is_tree(table):  # uproot's own empty array has other fields than its full
        form = branch.interpretation.awkward_form(table.file)
        return to_arrow(key, ak.Array(form.length_zero_array()))
    try:
        return to_arrow(key, branch.array(entry_start=start, entry_stop=stop, array_cache=None))
    except (NotImplementedError, uproot.DeserializationError) as error:
        raise InputError(f"Column {key!r} cannot be read. {_beyond_uproot(error)}") from error


def _estimated_hits(table: Any, lists: set[str], path: str) -> int:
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

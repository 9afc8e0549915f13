"""True momenta from a file, and how fitted ones score against them."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxtrack.errors import InputError
from jaxtrack.fitting.result import Columns
from jaxtrack.io import read_table
from jaxtrack.io.source import PathLike
from jaxtrack.plot.track_ids import id_texts
from jaxtrack.tables.columns import is_key, listing

COVERAGE = 0.6827
_QUANTILES = (0.15865, 0.5, 0.84135)
_NO_ANSWER = 1e9  # stands for an infinite ratio, between which no quantile can be interpolated


def score(rows: Columns) -> tuple[float, float, float]:
    """Bias, resolution and coverage, as docs/plots.md defines them. NaN where there is none."""
    true = rows["p_true"]
    low, median, high = np.quantile(np.fmin(rows["p"] / true, _NO_ANSWER), _QUANTILES)
    ranks = np.ceil((len(true) - 1) * np.array(_QUANTILES))
    known = ranks < np.isfinite(rows["p"]).sum()
    return (
        median - 1 if known[1] else np.nan,
        (high - low) / 2 / median if known[2] else np.nan,
        float(np.mean((rows["p_low"] <= true) & (true <= rows["p_high"]))),
    )


class Truth:
    """A table of keys and true momenta, which is looked up chunk by chunk."""

    def __init__(self, path: PathLike) -> None:
        self.path, self._columns = os.fspath(path), read_table(path)
        name = "p_true" if "p_true" in self._columns else "p"
        if name not in self._columns or self._columns[name].dtype.kind not in "fiu":
            raise InputError(
                f"{self.path} needs the true momenta in MeV/c in a column p or p_true."
            )
        self._p = self._columns.pop(name).astype(float)
        if not (self._p > 0).any():
            raise InputError(f"{self.path} holds no momentum above 0: fill in its column {name}.")
        self._uses = np.zeros(len(self._p), np.int32)
        self._indices: dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._lacking: dict[str, None] = {}

    def of(self, keys: Columns) -> np.ndarray:
        """The true momentum of each of these tracks, or NaN."""
        shared = self._shared(list(keys))
        self._lacking |= dict.fromkeys(name for name in keys if name not in shared)
        labels, rows = self._index(tuple(shared.values()))
        wanted = _labels([keys[name] for name in shared])
        place = np.minimum(np.searchsorted(labels, wanted), len(labels) - 1)
        found = labels[place] == wanted
        np.add.at(self._uses, rows[place[found]], 1)
        return np.where(found, self._p[rows[place]], np.nan)

    def check(self, tracks: int) -> None:
        """Refuse a table that was of no use, or that gave different tracks the same row."""
        if tracks and not self._uses.any():
            raise InputError(
                f"No id in {self.path} is that of a fitted track: give the truth of these tracks,"
                " with the ids as the result has them."
            )
        if self._lacking and self._uses.max() > 1:
            raise InputError(
                f"Several tracks match the same row of {self.path}: add the result's"
                f" {listing(list(self._lacking))} to it."
            )

    def _shared(self, keys: list[str]) -> dict[str, str]:
        """Our column for each key of the result that we have."""
        shared = {name: name for name in keys if name in self._columns}
        if shared and ("track_id" not in keys or "track_id" in shared):
            return shared
        others = [name for name in self._columns if name not in shared]
        ids = [name for name in others if is_key(name)] or others
        if "track_id" in keys and len(ids) == 1:  # a result calls a single key track_id
            return shared | {"track_id": ids[0]}
        raise InputError(f"{self.path} does not say which track is which: add {listing(keys)}.")

    def _index(self, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        if names not in self._indices:
            labels = _labels([self._columns[name] for name in names])
            self._indices[names] = np.unique(labels, return_index=True)
            if len(self._indices[names][0]) < len(labels):
                raise InputError(
                    f"Several rows of {self.path} have the same {listing(names)}: keep one row for"
                    " each track."
                )
        return self._indices[names]


def _labels(keys: list[np.ndarray]) -> np.ndarray:
    """Each row's keys as one sortable string, so that 7, 7.0 and "7" are the same id."""
    texts = [pa.array(id_texts(key), pa.string()) for key in keys]
    joined = pc.binary_join_element_wise(*texts, "\x1f").cast(pa.binary())
    return joined.to_numpy(zero_copy_only=False).astype(bytes)

"""The result of a fit."""

import html
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import import_extra
from jaxtrack.tables.arrow import to_arrow

Columns = dict[str, np.ndarray]

UNITS = {"length": "cm", "kink_at": "cm", "sigma_angle": "rad", "kink_angle": "rad"}
_PRINTED = (
    *("p", "p_low", "p_high", "p_true", "status", "particle", "reversed", "n_hits", "length"),
    *("n_tracks", "background", "spread"),  # of a beam
)
_PHOTON = ("energy", "energy_low", "energy_high", "energy_true")
UNITS |= dict.fromkeys(_PHOTON, "MeV")
_PRINTED_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns of equal length, each of which is an attribute too."""

    columns: Columns

    def __getattr__(self, name: str) -> np.ndarray:
        columns = vars(self).get("columns", {})
        if name not in columns:
            kind = type(self).__name__.lower()
            raise AttributeError(f"This {kind} has no {name!r}. Its columns: {', '.join(columns)}.")
        return columns[name]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.columns]

    def to_pandas(self) -> Any:
        """The columns as a pandas table.

        Returns
        -------
        pandas.DataFrame
            With the keys as ordinary columns.
        """
        columns = {name: list(x) if x.ndim > 1 else x for name, x in self.columns.items()}
        return import_extra("pandas", "pandas", "Converting to pandas").DataFrame(columns)

    def to_arrow(self) -> Any:
        """The columns as an Arrow table.

        Returns
        -------
        pyarrow.Table
            In the same order.
        """
        import pyarrow

        lists = {name: to_arrow(name, x) for name, x in self.columns.items() if x.ndim > 1}
        return pyarrow.table(self.columns | lists)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Table):
    """A row for each track or pair, in input order. Each column is an attribute, as `fit.p` is.

    `len(fit)` counts the rows, and `fit["p"]` is a column too. docs/results.md lists them all.

    Attributes
    ----------
    p, p_low, p_high : (tracks,) array
        The momentum at the first hit and its 68.27% interval, in MeV/c.
    status : (tracks,) array of str
        "ok", or why the row should not be used.
    columns : dict of array
        All columns by name, the track's keys first.
    detector : Detector
        As used, with the measured hit errors after `sigma="fit"`.
    options : dict
        The other settings, as a result file records them.
    per_entry : (entries,) array or None
        How many tracks each entry of the input held, if one could hold several.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, tracks=20, seed=1, model="gaussian")
    >>> fit = jt.fit(tracks, "silicon", model="gaussian")
    >>> fit.p[fit.status == "ok"].shape, fit.to_arrow().column_names[:3]
    ((20,), ['track_id', 'p', 'p_low'])
    """

    detector: Detector
    options: dict[str, Any]
    per_entry: np.ndarray | None = None

    def to_awkward(self) -> Any:
        """The rows, nested as the input was. It needs the `root` extra.

        Returns
        -------
        awkward.Array
            A record for each track, in a list for each entry if the input had lists of tracks.
        """
        ak = import_extra("awkward", "root", "Converting to awkward")
        text = {name: v.astype(str) for name, v in self.columns.items() if v.dtype == object}
        records = ak.zip(self.columns | text, depth_limit=1)
        return records if self.per_entry is None else ak.unflatten(records, self.per_entry)

    def __repr__(self) -> str:
        return f"{self._title()}\n{text_table(self.columns)}"

    def _repr_html_(self) -> str:
        head, *body = (map(html.escape, cells) for cells in _cells(self.columns, _PRINTED_ROWS))
        rows = ["".join(f"<th>{cell}</th>" for cell in head)]
        rows += ["".join(f"<td>{cell}</td>" for cell in cells) for cells in body]
        table = "".join(f"<tr>{cells}</tr>" for cells in rows)
        return f"<table><caption>{html.escape(self._title())}</caption>{table}</table>"

    def _title(self) -> str:
        words, counts = np.unique(self.columns["status"], return_counts=True)
        tally = ", ".join(f"{count} {word}" for word, count in zip(words, counts, strict=True))
        where = f"in {self.detector.name}, model {self.options['model']}"
        if self.options.get("beam"):
            return f"Fit of a beam {where}"
        rows = "events" if self.options.get("pairs") else "tracks"
        return f"Fit of {len(self)} {rows} {where}: {tally or 'none'}"


def with_keys(keys: Columns, columns: Columns) -> Columns:
    """The keys, then the columns. A key named like a column gets `input_` in front of its name."""
    named: Columns = {}
    for key, values in keys.items():
        name = key
        while name in columns or name in named or (name != key and name in keys):
            name = f"input_{name}"
        named[name] = values.copy()
    return named | columns


def key_names(columns: Iterable[str]) -> list[str]:
    """The columns of a result that identify its rows: those before `p`, or a photon's `energy`."""
    names = list(columns)
    first = "p" if "p" in names else "energy"
    return list(takewhile(lambda name: name != first, names))


def heading(name: str) -> str:
    """A column's name with its unit."""
    unit = "MeV/c" if name == "p" or name.startswith("p_") else UNITS.get(name)
    return f"{name} [{unit}]" if unit else name


def text_table(columns: Columns, most: int = _PRINTED_ROWS) -> str:
    """The keys and the main columns of the first rows, aligned."""
    return aligned(_cells(columns, most))


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, cells, widths)) for cells in rows)


def _cells(columns: Columns, most: int) -> list[list[str]]:
    keys = key_names(columns)
    printed = _PRINTED if "p" in columns else (*_PHOTON, "sigma_angle", "status")
    names = keys + [name for name in printed if name in columns]

    def text(name: str, value: Any) -> str:
        if isinstance(value, float) and name not in keys:
            return f"{value:.0f}" if 1000 <= value < 1e7 else f"{value:.4g}"
        return str(value) if str(value).isprintable() else repr(str(value))

    rows = [[text(name, value) for value in columns[name][:most]] for name in names]
    more = [["..."] * len(names)] if len(columns["status"]) > most else []
    return [list(map(heading, names)), *map(list, zip(*rows, strict=True)), *more]

"""Many tracks of different lengths, in flat arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Further columns that only a fit adds: the row of the input that a point comes from, and the share
# of its cloud that it stands for once that is in order.
ROW, SHARE = "input_row", "share_of_cloud"


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """The hits of many tracks, each in order of travel. `read` and `simulate` make them.

    `len(tracks)` counts the tracks, and `tracks[i]` gives the (n, 3) hits of one.

    Attributes
    ----------
    points : (hits, 3) array
        Positions in cm. In a single view the missing coordinate is 0, and at a strip it is NaN.
    offsets : (tracks + 1,) array
        Track `i` is `points[offsets[i]:offsets[i + 1]]`.
    keys : dict of (tracks,) array
        The columns that identify a track. By default `track_id` counts from 0.
    axes : {"xyz", "xz", "yz"}
        The coordinates that were measured.
    sigma : (hits, 3) array or None
        Error of each hit along x, y and z in cm, or None for the detector's.
    p_true : (tracks,) array or None
        True momentum at the first hit in MeV/c, if known.
    stops : (tracks,) array or None
        Whether each particle stops at its last hit, if known.
    sigma_z_given : bool
        False if one `sigma` column stood for all axes. The hits of a stack then have no error in z.
    hit_columns : dict of (hits,) array
        Any further columns, such as `tx`, `energy` or `module`. They follow their hits through
        every selection and reordering.
    leaves : (tracks,) array or None
        Whether each particle is known to go on beyond its last hit.
    n_hits : (tracks,) array
        The number of hits on each track.
    views : int
        2, or 1 if x or y was not measured.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", [100, 200, 300], model="gaussian")
    >>> len(tracks), tracks[0].shape
    (3, (56, 3))
    >>> fast = tracks.take(tracks.p_true > 150)
    >>> fast.keep_hits(fast.points[:, 2] < 9.5).n_hits
    array([10, 10])
    """

    points: NDArray[np.float64]
    offsets: NDArray[np.int64]
    keys: dict[str, np.ndarray] = field(default_factory=dict)
    axes: str = "xyz"
    sigma: NDArray[np.float64] | None = None
    p_true: NDArray[np.float64] | None = None
    stops: NDArray[np.bool_] | None = None
    sigma_z_given: bool = True
    hit_columns: dict[str, np.ndarray] = field(default_factory=dict)
    leaves: NDArray[np.bool_] | None = None

    def __post_init__(self) -> None:
        if not self.keys:
            object.__setattr__(self, "keys", {"track_id": np.arange(len(self))})

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, index: int) -> NDArray[np.float64]:
        """The (n, 3) hits of the track at this position."""
        index = range(len(self))[index]
        return self.points[self.offsets[index] : self.offsets[index + 1]]

    def __repr__(self) -> str:
        return f"Tracks({len(self)} tracks, {len(self.points)} hits in {self.axes}, cm)"

    @property
    def n_hits(self) -> NDArray[np.int64]:
        return np.diff(self.offsets)

    @property
    def views(self) -> int:
        return len(self.axes) - 1

    def take(self, which: ArrayLike | slice) -> "Tracks":
        """Select tracks.

        Parameters
        ----------
        which : int, array of int, array of bool, or slice
            Their positions, not their ids.

        Returns
        -------
        Tracks
            In that order, with their keys and all their columns.
        """
        index = np.atleast_1d(np.arange(len(self))[which])  # type: ignore[index]
        offsets = offsets_of(self.n_hits[index])
        return self._for_tracks(index).with_rows(rows_in(self.offsets, index), offsets)

    def pieces(self, hits: int) -> list["Tracks"]:
        """Runs of whole tracks with about this many hits each, which share this one's memory."""
        count = max(round(len(self.points) / hits), 1)
        inner = np.searchsorted(self.offsets, np.arange(1, count) * len(self.points) / count)
        edges = [0, *np.unique(inner[inner < len(self)]), len(self)]
        return [self._between(first, last) for first, last in pairwise(edges)]

    def _between(self, first: int, last: int) -> "Tracks":
        rows = slice(self.offsets[first], self.offsets[last])
        offsets = self.offsets[first : last + 1] - self.offsets[first]
        return self._for_tracks(slice(first, last)).map_hits(lambda column: column[rows], offsets)

    def map_hits(
        self, function: Callable[[np.ndarray], np.ndarray], offsets: NDArray[np.int64]
    ) -> "Tracks":
        """Apply `function` to every array that has a row for each hit, and divide at `offsets`."""
        return replace(
            self,
            points=function(self.points),
            offsets=offsets,
            sigma=None if self.sigma is None else function(self.sigma),
            hit_columns={name: function(column) for name, column in self.hit_columns.items()},
        )

    def _for_tracks(self, index: np.ndarray | slice) -> "Tracks":
        return replace(
            self,
            keys={name: column[index] for name, column in self.keys.items()},
            p_true=None if self.p_true is None else self.p_true[index],
            stops=None if self.stops is None else self.stops[index],
            leaves=None if self.leaves is None else self.leaves[index],
        )

    def keep_hits(self, keep: NDArray[np.bool_]) -> "Tracks":
        """Select hits.

        Parameters
        ----------
        keep : (hits,) array of bool
            Which rows of `points` stay.

        Returns
        -------
        Tracks
            The same tracks, even those that have no hit left.
        """
        dropped = np.flatnonzero(~keep)
        if not len(dropped):
            return self

        def kept(rows: np.ndarray) -> np.ndarray:
            if len(dropped) > len(keep) / 100:
                return rows.compress(keep, axis=0)
            return np.concatenate([rows[a + 1 : b] for a, b in pairwise([-1, *dropped, len(keep)])])

        return self.map_hits(kept, self.offsets - np.searchsorted(dropped, self.offsets))

    def with_rows(self, rows: np.ndarray, offsets: NDArray[np.int64]) -> "Tracks":
        """Tracks made of these rows of `points`, divided at `offsets`."""
        return self.map_hits(lambda column: column.take(rows, axis=0), offsets)

    def reversed(self) -> "Tracks":
        """Turn every track round.

        Returns
        -------
        Tracks
            The same tracks, each from its last hit to its first.
        """
        mirror = np.repeat(self.offsets[:-1] + self.offsets[1:] - 1, self.n_hits)
        return self.with_rows(mirror - np.arange(len(self.points)), self.offsets)


def numbered(tracks: Tracks) -> Tracks:
    """With a column that still tells each hit's row once others are left out or reordered."""
    rows = np.arange(len(tracks.points), dtype=np.uint32)
    return replace(tracks, hit_columns=tracks.hit_columns | {ROW: rows})


def offsets_of(counts: ArrayLike) -> NDArray[np.int64]:
    """Where each track starts, and the last one ends, given their numbers of hits."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def rows_in(offsets: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """The rows of these tracks' hits, one track after another."""
    counts = offsets[tracks + 1] - offsets[tracks]
    return np.arange(counts.sum()) + np.repeat(offsets[tracks + 1] - counts.cumsum(), counts)


def joined_hits(pieces: Sequence[Tracks]) -> Tracks:
    """The hits of all pieces, which must have the same axes and columns, and no more."""
    errors = [piece.sigma for piece in pieces if piece.sigma is not None]
    return Tracks(
        np.concatenate([piece.points for piece in pieces]),
        offsets_of(np.concatenate([piece.n_hits for piece in pieces])),
        axes=pieces[0].axes,
        sigma=np.concatenate(errors) if errors else None,
        sigma_z_given=pieces[0].sigma_z_given,
        hit_columns={
            name: np.concatenate([piece.hit_columns[name] for piece in pieces])
            for name in pieces[0].hit_columns
        },
    )

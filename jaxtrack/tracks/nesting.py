"""Tracks that remember which entry of their input each came from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxtrack.tracks.container import Tracks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NestedTracks(Tracks):
    """Tracks from entries that hold any number of them: `per_entry` counts each entry's."""

    per_entry: np.ndarray

    def take(self, which: ArrayLike | slice) -> Tracks:
        """A selection no longer lines up with the entries, so it is plain `Tracks`."""
        taken = vars(super().take(which))
        return Tracks(**{name: value for name, value in taken.items() if name != "per_entry"})


def nested(tracks: Tracks, per_entry: np.ndarray) -> NestedTracks:
    return NestedTracks(**vars(tracks), per_entry=per_entry)


def tracks_per_entry(tracks: Tracks) -> np.ndarray | None:
    """None unless an entry of the input could hold several tracks."""
    return tracks.per_entry if isinstance(tracks, NestedTracks) else None

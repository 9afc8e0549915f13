"""Cleaning the hits of strip trackers, which rightly lack a coordinate."""

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.tracks.cleaning import has_errors
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.markers import without_markers


def clean_strips(tracks: Tracks) -> Tracks:
    """The same tracks without the hits that have no z, no other coordinate, or no usable error."""
    tracks = without_markers(tracks)
    usable = _given(tracks).any(axis=1) & np.isfinite(tracks.points[:, 2])
    if tracks.sigma is not None:
        usable &= has_errors(tracks, strips=True)
    return tracks.keep_hits(usable)


def in_order_of_z(tracks: Tracks) -> Tracks:
    owner = np.repeat(np.arange(len(tracks)), tracks.n_hits)
    return tracks.with_rows(np.lexsort((tracks.points[:, 2], owner)), tracks.offsets)


def refuse_strips(tracks: Tracks, detector: Detector) -> None:
    """Name the cause if tracks without one whole hit come from strips."""
    given = _given(without_markers(tracks))
    x, y, u = given[given.sum(axis=1) == 1].any(axis=0)
    if (x and y) or u:
        raise InputError(
            f"Each hit gives only one coordinate, but no layer of {detector.name} is made of"
            ' strips: give each layer measures = "x", "y" or an angle in degrees.'
        )


def _given(tracks: Tracks) -> np.ndarray:
    """(hits, 3) whether each has an x, a y and a u."""
    u = tracks.hit_columns.get("u", np.full(len(tracks.points), np.nan))
    return np.isfinite(np.column_stack([tracks.points[:, :2], u]))

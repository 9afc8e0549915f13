"""Blanking markers such as -999 coordinate by coordinate, so that a strip keeps its own."""

from dataclasses import replace

import numpy as np

from jaxtrack.tracks.cleaning import LARGEST_COORDINATE, MARKERS, unset_points
from jaxtrack.tracks.container import Tracks


def without_markers(tracks: Tracks) -> Tracks:
    """The tracks with NaN for each unset x, y or u, and for the z of a hit that has none left."""
    points = tracks.points
    across = {axis: points[:, "xy".index(axis)] for axis in tracks.axes[:-1]}
    complete = np.isfinite(points).all(axis=1)
    doubted = unset_points(tracks) | ~complete
    if "u" in tracks.hit_columns:
        across["u"] = tracks.hit_columns["u"]
        doubted |= looks_unset(across["u"])
    if not doubted.any():
        return tracks
    unset = {name: doubted & _unset_in_view(tracks, values) for name, values in across.items()}
    # Where the coordinate itself looks sound, the fault is in z or in the point as a whole.
    lost = np.any([unset[name] & ~looks_unset(values) for name, values in across.items()], axis=0)
    lost |= np.all(list(unset.values()), axis=0)
    lost |= doubted & complete & ~np.any(list(unset.values()), axis=0)
    points, columns = np.where(lost[:, None], np.nan, points), dict(tracks.hit_columns)
    for name, values in across.items():
        if name == "u":
            columns["u"] = np.where(unset[name] | lost, np.nan, values)
        else:
            points[unset[name], "xy".index(name)] = np.nan
    return replace(tracks, points=points, hit_columns=columns)


def looks_unset(values: np.ndarray) -> np.ndarray:
    """Which values are not finite, or are a usual marker."""
    sizes = np.where(np.abs(values) < LARGEST_COORDINATE, np.abs(values), MARKERS[0])
    return np.isin(sizes.astype(np.float32), MARKERS)


def _unset_in_view(tracks: Tracks, values: np.ndarray) -> np.ndarray:
    points = np.stack([values, np.zeros(len(values)), tracks.points[:, 2]], axis=1)
    return unset_points(Tracks(points, tracks.offsets, axes="xz")) | ~np.isfinite(values)

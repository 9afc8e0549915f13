"""Hits that give the number of their plane in place of z."""

import warnings
from dataclasses import replace

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError, InputWarning
from jaxtrack.tracks.container import Tracks


def with_plane_z(tracks: Tracks, detector: Detector) -> Tracks:
    """The tracks with the z of the active layer that each hit names. Others are unchanged.

    Planes count from 0, or from 1 if the last is as high as the number of active layers.
    """
    plane = tracks.hit_columns.get("plane")
    if plane is None or not np.isnan(tracks.points[:, 2]).all():
        return tracks
    if detector.is_bulk:
        raise InputError(
            f"The hits have plane numbers in place of z, but {detector.name} has no layers: give a"
            " stack, or name z with --columns z=NAME."
        )
    z = np.asarray(detector.z)[np.flatnonzero(detector.active)]
    named = np.isfinite(plane)
    numbers = np.unique(plane[named])
    first = int(len(z) in numbers)
    if not np.isin(numbers - first, np.arange(len(z))).all():
        raise InputError(
            f"The hits name planes {numbers[0]:g} to {numbers[-1]:g}, but {detector.name} has"
            f" {len(z)} active layers: number them in order of z with whole numbers from 0 or 1."
        )
    if len(numbers) and not first and numbers[0] > 0 and not detector.floating:
        warnings.warn(
            f"No hit is on plane 0 or {len(z)}, so planes are taken to count from 0: if they count"
            " from 1, subtract 1.",
            InputWarning,
            stacklevel=2,
        )
    points = tracks.points.copy()
    points[named, 2] = z[plane[named].astype(int) - first]
    return replace(tracks, points=points)

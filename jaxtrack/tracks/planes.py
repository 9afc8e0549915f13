"""Hits that give the number of their plane, in place of z or beside it."""

import warnings
from dataclasses import replace

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError, InputWarning
from jaxtrack.tracks.container import Tracks

OWN_GAPS = (
    "If the gaps between the layers differ from event to event, name both z and the column that"
    " numbers the planes: --columns z=z,plane=plane."
)


def with_plane_z(tracks: Tracks, detector: Detector) -> Tracks:
    """The tracks with the z of the active layer that each hit names. Others are unchanged.

    Hits that have a z of their own keep it, and get the column `layer`.
    Planes count from 0, or from 1 if the last is as high as the number of active layers.
    """
    plane = tracks.hit_columns.get("plane")
    has_z = plane is not None and not np.isnan(tracks.points[:, 2]).all()
    if plane is None or (has_z and detector.is_bulk):
        return tracks
    if detector.is_bulk:
        raise InputError(
            f"The hits have plane numbers in place of z, but {detector.name} has no layers: give a"
            " stack, or name z with --columns z=NAME."
        )
    active = np.flatnonzero(detector.active).astype(np.int32)
    named = np.isfinite(plane)
    numbers = np.unique(plane[named])
    first = int(len(active) in numbers)
    if not np.isin(numbers - first, np.arange(len(active))).all():
        raise InputError(
            f"The hits name planes {numbers[0]:g} to {numbers[-1]:g}, but {detector.name} has"
            f" {len(active)} active layers: number them in order of z with whole numbers from 0"
            " or 1."
        )
    if len(numbers) and not first and numbers[0] > 0 and not detector.floating:
        warnings.warn(
            f"No hit is on plane 0 or {len(active)}, so planes are taken to count from 0: if they"
            " count from 1, subtract 1.",
            InputWarning,
            stacklevel=2,
        )
    layer = active[np.where(named, plane - first, 0).astype(int)]
    points = tracks.points.copy()
    points[:, 2] = np.where(named, points[:, 2] if has_z else np.asarray(detector.z)[layer], np.nan)
    columns = {name: values for name, values in tracks.hit_columns.items() if name != "plane"}
    return replace(tracks, points=points, hit_columns=columns | ({"layer": layer} if has_z else {}))

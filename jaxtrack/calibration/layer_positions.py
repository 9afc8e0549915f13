"""A stack whose layers are moved to the z that their hits state."""

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.measurements.layers import layer_edges
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.planes import OWN_GAPS

_ON_PLANE = 0.02  # of the pitch, beyond a layer's faces
_MOST_STRETCH = 0.2  # of the whole stack: more is a wrong unit or the wrong detector


def placed_on_hits(detector: Detector, tracks: Tracks) -> Detector:
    """It no longer floats. Layers move only if the hits of some lie outside them."""
    active, depths = np.flatnonzero(detector.active), tracks.points[:, 2]
    if not len(depths) or "layer" in tracks.hit_columns:
        return detector
    faces, thickness = detector.z[active], detector.thickness[active]
    offset = depths.min() - faces[0] if detector.floating else 0.0
    found = np.unique(depths)
    if len(found) != len(active):
        layer = np.searchsorted(layer_edges(faces, thickness) + offset, depths)
        seen, starts = np.unique(np.sort(layer), return_index=True)
        medians = [np.median(own) for own in np.split(np.sort(depths), starts[1:])]
        found = faces + np.interp(faces, faces[seen], medians - faces[seen])
    inside, margin = found - faces - offset, _ON_PLANE * float(detector.pitch)
    if ((inside > -margin) & (inside < thickness + margin)).all():
        return detector.replace(z=detector.z + offset)
    length, stated = depths.max() - depths.min(), faces[-1] - faces[0]
    stretch = np.diff(found) / np.diff(faces)
    if max(length, np.ptp(found)) > (1 + _MOST_STRETCH) * stated or not (
        np.ptp(found) > (1 - _MOST_STRETCH) * stated and (stretch > 0).all()
    ):
        raise InputError(
            f"The hits span {length:.4g} cm in z from {depths.min():.4g}, and the layers of"
            f" {detector.name} {stated:.4g} from {faces[0]:.4g}: check the unit of length and the"
            f" detector, as alignment only makes small moves. {OWN_GAPS}"
        )
    return _moved(detector, active, found)


def _moved(detector: Detector, active: np.ndarray, faces: np.ndarray) -> Detector:
    """The gaps between two active layers take up the change if they can, and otherwise all does."""
    z, thickness = detector.z + faces[0] - detector.z[active[0]], detector.thickness.copy()
    gaps = np.diff(z) - thickness[:-1]
    for first, last, length in zip(active[:-1], active[1:], np.diff(faces), strict=True):
        matter, room = thickness[first:last].sum(), gaps[first:last].sum()
        if room > _ON_PLANE * matter and length > matter:
            gaps[first:last] *= (length - matter) / room
        else:
            gaps[first:last] *= length / (matter + room)
            thickness[first:last] *= length / (matter + room)
    z = z[0] + np.append(0, np.cumsum(thickness[:-1] + gaps))
    return detector.replace(z=z, thickness=thickness)

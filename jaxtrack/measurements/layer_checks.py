"""Refusing a sample whose hits do not give what a stack's layers are said to measure."""

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.measurements.layers import layer_edges
from jaxtrack.tracks.cleaning import LARGEST_COORDINATE
from jaxtrack.tracks.container import Tracks

_MOST_HITS, _FEWEST_HITS = 20_000, 10  # of a sample, and on a layer: one bad track stops no others
_PARALLEL = 1e-6  # the sine of an angle between a strip and an axis that counts as none
_WIDE = 10.0  # hit errors: a beam too wide to give every hit on a layer the same coordinate
SLOPES_IGNORED = (
    "The hits have slopes, which are ignored because the detector has no sigma_slope. Put their"
    " error in the detector file. A rough one will do for --sigma fit or jaxtrack calibrate."
)


def unused_slopes(tracks: Tracks, detector: Detector) -> int:
    slopes = tracks.hit_columns.get(f"t{tracks.axes[0]}")
    if slopes is None or detector.is_bulk or detector.sigma_slope is not None:
        return 0
    return int(np.isfinite(slopes).sum())


def check_layers(tracks: Tracks, detector: Detector) -> None:
    """From cleaned tracks. Either fault spoils every track that crosses that layer."""
    if detector.is_bulk or detector.floating or tracks.views == 1:
        return
    tracks = tracks.take(slice(None, None, len(tracks.points) // _MOST_HITS + 1))
    u = tracks.hit_columns.get("u", np.full(len(tracks.points), np.nan))
    values, layer = np.column_stack([tracks.points[:, :2], u]), _layers(tracks, detector)
    numbers, counts = np.unique(layer[layer >= 0], return_counts=True)
    on_layer = {number: values[layer == number] for number in numbers[counts >= _FEWEST_HITS]}
    for number, own in on_layer.items():
        place = f"on the layer of {detector.name} at z = {detector.z[number]:g}"
        is_strip = bool(detector.strips) and detector.strips[number]
        angle = float(detector.stereo[number]) if is_strip else 0.0
        used = np.abs([np.cos(np.radians(angle)), np.sin(np.radians(angle))]) > _PARALLEL
        given, used = np.isfinite(own), used | (not is_strip)
        if is_strip and np.mean(given[:, 2] | (given[:, :2] | ~used).all(1)) < 0.5:
            stated = f"u at {angle:g} degrees" if used.all() else "xy"[used.argmax()]
            raise InputError(
                f"The hits {place} give only {'xy'[given[:, :2].sum(0).argmax()]}, but it is said"
                f" to measure {stated}: correct its measures or its z."
            )
        if is_strip and given[:, 2].any():
            continue
        for axis in np.flatnonzero(used):
            # NaN makes both of these false.
            if np.ptp(own[:, axis]) == 0 and np.ptp(own[:, 1 - axis]) > 0:
                wide = _WIDE * detector.sigma[number, axis]
                if any(np.std(other[:, axis]) > wide for other in on_layer.values()):
                    raise InputError(
                        f"All hits {place} have {'xy'[axis]} = {own[0, axis]:g}. If it is made of"
                        f' strips, give it measures = "{"yx"[axis]}".'
                    )


def _layers(tracks: Tracks, detector: Detector) -> np.ndarray:
    """The active layer of each hit, or -1."""
    if "layer" in tracks.hit_columns:
        return tracks.hit_columns["layer"]
    active, z = np.flatnonzero(detector.active), tracks.points[:, 2]
    faces, thickness = detector.z[active], detector.thickness[active]
    nearest = np.searchsorted(layer_edges(faces, thickness), z)
    miss = np.abs(z - (faces + thickness / 2)[nearest]) - thickness[nearest] / 2
    return np.where(miss <= 0.05 * detector.pitch, active[nearest], -1)


def contrary_slopes(tracks: Tracks, detector: Detector) -> int:
    """How many tracks have slopes whose mean is not that of the line through their end hits.

    Scattering moves both alike, so this finds slopes in another unit, sign or order.
    """
    names = [f"t{axis}" for axis in tracks.axes[:-1]]
    if detector.sigma_slope is None or not all(name in tracks.hit_columns for name in names):
        return 0
    whole = tracks.take(tracks.n_hits > 2)
    slopes = np.column_stack([whole.hit_columns[name] for name in names])
    known, first = np.abs(slopes) < LARGEST_COORDINATE, whole.offsets[:-1]
    chord = whole.points[whole.offsets[1:] - 1] - whole.points[first]
    with np.errstate(all="ignore"):
        mean = np.add.reduceat(np.where(known, slopes, 0), first) / np.add.reduceat(known, first)
        line = chord[:, ["xyz".index(axis) for axis in tracks.axes[:-1]]] / chord[:, 2:]
        allowed = 3 * np.max(detector.sigma_slope) + 0.2 * np.linalg.norm(line, axis=1)
        return int((np.linalg.norm(mean - line, axis=1) > allowed).sum())

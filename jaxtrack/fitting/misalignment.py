"""Noticing a stack that is not aligned, which no single track can tell from scattering.

The kink at a layer has no mean, and does not depend on where or how steeply a track comes in. A
shift, a rotation or a wrong z makes it do so.
"""

from collections.abc import Iterator

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.layers import layer_edges
from jaxtrack.tracks.container import Tracks

_MOST_HITS, _FEWEST_KINKS = 20_000, 10  # in a sample, and on one layer
_STRIDES = (1, 3, 9, 27)  # in layers: a smooth misalignment shows only between distant ones
_SIGNIFICANT = 5
_MATTERS = 0.04  # of the kinks' variance: less moves no momentum by over 2%
_WILD = 3.0  # times the typical size: one hard kink must not speak for all


def shared_part(regressions: list[list[float]]) -> float:
    """Of the kinks' variance, from any number of `kink_regressions`. 0 if it may be chance."""
    kinks, explained, terms = np.reshape(regressions, (-1, len(_STRIDES), 3)).sum(0).T
    chance = np.sqrt(4 * terms + 8)  # twice a chi-square's variance, as kinks share their hits
    share = (explained - terms) / np.maximum(kinks - terms, 1)
    notable = (share > _MATTERS) & (explained - terms > _SIGNIFICANT * chance)
    return float(share[notable].max(initial=0))


def kink_regressions(tracks: Tracks, detector: Detector) -> list[list[float]]:
    """For each stride: the number of kinks, the chi-square explained, and the terms that took."""
    placed = detector.shift is not None or detector.rotation is not None
    if detector.is_bulk or (placed and detector.strips):  # a strip's move needs the whole track
        return []
    tracks = tracks.take(slice(None, None, len(tracks.points) // _MOST_HITS + 1))
    active, z = np.flatnonzero(detector.active), tracks.points[:, 2]
    faces, known = detector.z[active], np.isfinite(z)
    if detector.floating and known.any():
        z = z - z[known].min() + faces[0]
    layer = active[np.searchsorted(layer_edges(faces, detector.thickness[active]), z)]
    layer = tracks.hit_columns.get("layer", layer)
    owner = np.repeat(np.arange(len(tracks)), tracks.n_hits)
    totals = np.zeros((len(_STRIDES), 3))
    with np.errstate(all="ignore"):
        points = _aligned(tracks, detector, layer) if placed else tracks.points
        for value, across in _views(points, tracks, detector, layer):
            used = np.isfinite(value) & known
            rank = np.cumsum(np.bincount(layer[used], minlength=len(detector.z)) > 0)[layer] - 1
            others = points[:, 2], value, _latest_known(across, owner)
            for total, stride in zip(totals, _STRIDES, strict=True):
                own = np.flatnonzero(used & (rank % stride == 0))
                total += _regression(owner[own], rank[own] // stride, *(x[own] for x in others))
    return list(totals.tolist())


def _aligned(tracks: Tracks, detector: Detector, layer: np.ndarray) -> np.ndarray:
    across = tracks.points[:, 0] + 1j * tracks.points[:, 1]
    if detector.rotation is not None:
        across *= np.exp(1j * np.radians(detector.rotation))[layer]
    points = np.column_stack([across.real, across.imag, tracks.points[:, 2]])
    return points if detector.shift is None else points + detector.shift[layer]


def _views(
    points: np.ndarray, tracks: Tracks, detector: Detector, layer: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each coordinate that layers measure, with NaN where they do not, and one across it."""
    x, y, _ = points.T
    if not detector.strips:
        yield from ((x, y) if axis == "x" else (y, x) for axis in tracks.axes[:-1])
        return
    strip, stereo = np.array(detector.strips)[layer], detector.stereo[layer]
    along = [np.where(~strip | (stereo % 180 == a), u, np.nan) for a, u in ((0, x), (90, y))]
    yield from (along, along[::-1])  # type: ignore[misc]
    for angle in np.unique(stereo[stereo % 90 != 0]) if "u" in tracks.hit_columns else ():
        yield np.where(stereo == angle, tracks.hit_columns["u"], np.nan), 0 * points[:, 2]


def _latest_known(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """At each hit, the last finite value of its track so far. Before the first, it is that."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.zeros(len(values))
    after = np.searchsorted(known, np.arange(len(values)), "right")
    before, after = known[np.maximum(after - 1, 0)], known[np.minimum(after, len(known) - 1)]
    return np.asarray(values[np.where(owner[before] == owner, before, after)])


def _regression(
    owner: np.ndarray, layer: np.ndarray, z: np.ndarray, value: np.ndarray, lever: np.ndarray
) -> np.ndarray:
    """Of the kinks between three layers whose numbers follow each other, on each middle one."""
    middle = np.arange(1, len(z) - 1)
    slope, steps = np.diff(value) / np.diff(z), np.diff(layer)
    middle = middle[(owner[:-2] == owner[2:]) & (abs(steps[1:]) == 1) & (steps[1:] == steps[:-1])]
    kink = (slope[middle] - slope[middle - 1]) * steps[middle]
    # The slope and the lever come from earlier hits. A kink moves all later ones, in both views.
    first = np.searchsorted(owner, owner[middle])
    last = np.maximum(middle - 2, first)
    entry = np.nan_to_num((value[last] - value[first]) / (z[last] - z[first]), posinf=0, neginf=0)
    rows = np.stack([kink, np.ones(len(kink)), lever[last], entry])
    sane = (np.abs(rows) < 1e9).all(0)
    (kink, *terms), layer = rows[:, sane], layer[middle][sane]
    count = np.bincount(layer)
    size = (np.bincount(layer, np.sqrt(np.abs(kink))) / count)[layer] ** 2  # close to the median
    # A score test with each kink's own variance, as slow tracks have both large kinks and slopes.
    scores = np.nan_to_num(kink / size).clip(-_WILD, _WILD) * np.array(terms)
    used = count >= _FEWEST_KINKS
    total = np.array([np.bincount(layer, x)[used] for x in scores])
    variance = np.array([[np.bincount(layer, x * y)[used] for x in scores] for y in scores])
    power, modes = np.linalg.eigh(variance.T)
    seen = power > 1e-12 * power[:, -1:]
    explained = np.einsum("il,lij->lj", total, modes) ** 2 / power
    return np.array([count[used].sum(), explained[seen].sum(), seen.sum()])

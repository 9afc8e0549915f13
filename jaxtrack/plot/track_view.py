"""A track seen from its chord, where wiggles of millimetres show over a length of metres."""

from typing import NamedTuple

import numpy as np

from jaxtrack.fitting.examine import Examination


class View(NamedTuple):
    """Offsets from the chord in cm, each (points, views), against the rising path travelled in cm.

    Attributes:
        names: of the directions across the chord: the axis that each is close to, if any.
        hits: a strip's is in the view that it measures best, and NaN in the other.
        band: the standard deviation of `path`.
        joined: which strays are another particle's.
    """

    names: list[str]
    along: np.ndarray
    hits: np.ndarray
    path: np.ndarray
    band: np.ndarray
    strays_along: np.ndarray
    strays: np.ndarray
    joined: np.ndarray


def from_chord(track: Examination, part: slice = slice(None)) -> View:
    """The chord joins the ends of this part of the hits."""
    path, axes = track.smoothed.position[part], track.axes[part]
    across = _across(path[-1] - path[0], axes[len(axes) // 2])
    variances = np.maximum(track.smoothed.covariance[part, :, 0, 0], 0)
    band = np.sqrt(np.einsum("nvw,nv->nw", (axes @ across) ** 2, variances))
    nearest, strays_along = place_strays(track)
    inside = np.isin(nearest, np.arange(len(track.hits))[part])
    names = ["xyz"[np.abs(way).argmax()] for way in across.T]
    if np.abs(across).max(0).min() < 0.95:
        names = [f"view {number + 1}" for number in range(len(names))]
    along = travelled(track)[part]
    order = np.argsort(along)
    hits = _nearest_on_strips(track.hits[part] - path, track.unmeasured[part], across)
    strays = track.strays[inside]
    beside = np.where(np.isnan(strays), track.smoothed.position[nearest[inside]], strays)
    unknown = np.isnan(strays[:, np.abs(across).argmax(0)])
    return View(
        names,
        along[order],
        (hits + (path - path[0]) @ across)[order],
        (path[order] - path[0]) @ across,
        band[order],
        strays_along[inside],
        np.where(unknown, np.nan, (beside - path[0]) @ across),
        _joined(track)[inside],
    )


def pulls_by_view(track: Examination) -> np.ndarray:
    """The pulls, with each strip's in the view that it measures best."""
    blind = np.abs(np.einsum("nvi,ni->nv", track.axes, track.unmeasured))
    only = np.where(_best_view(blind), np.nansum(track.pulls, axis=1, keepdims=True), np.nan)
    return np.where(blind.any(1, keepdims=True), only, track.pulls)


def is_reversed(track: Examination) -> bool:
    if "reversed" in track.fit.columns:
        return bool(track.fit.reversed[0])
    return track.fit.options["direction"] == "backward"


def travelled(track: Examination) -> np.ndarray:
    """From where the particle starts to each hit, as `kink_at` is measured."""
    # `distance` ignores a hit's error along the track, which would make the path look ragged.
    path, direction = track.smoothed.position, track.smoothed.direction
    steps = (np.diff(path, axis=0) * (direction[1:] + direction[:-1]) / 2).sum(1)
    along = np.concatenate([[0], np.cumsum(steps)])
    along += np.mean(track.distance - along)
    return track.distance[-1] - along if is_reversed(track) else along


def place_strays(track: Examination) -> tuple[np.ndarray, np.ndarray]:
    """The hit that is nearest to each stray, and how far the particle has travelled beside it."""
    path, along = track.smoothed.position, travelled(track)
    nearest = np.array([np.nansum((path - s) ** 2, 1).argmin() for s in track.strays], int)
    ahead = np.nansum((track.strays - path[nearest]) * track.smoothed.direction[nearest], 1)
    beside = np.clip(along[nearest] + (-ahead if is_reversed(track) else ahead), 0, along.max())
    # Another particle's hits go on from the nearer end, whichever way they run.
    away = np.linalg.norm(track.strays[:, None] - path[[0, -1]], axis=2)
    end = away.argmin(1) * (len(path) - 1)
    beyond = along[end] + np.where(along[end] > along.mean(), 1, -1) * away.min(1)
    return np.where(_joined(track), end, nearest), np.where(_joined(track), beyond, beside)


def _joined(track: Examination) -> np.ndarray:
    number = np.arange(len(track.strays))
    return (number < track.joined[0]) | (number >= len(number) - track.joined[1])


def place_breaks(track: Examination) -> np.ndarray:
    """How far the particle has travelled at each break: midway between the hits beside it."""
    along = travelled(track)
    return (along[track.breaks - 1] + along[track.breaks]) / 2


def _nearest_on_strips(
    offsets: np.ndarray, unmeasured: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """(hits, views) offsets from the path. A strip's is that of its point nearest to the path."""
    offsets, blind = offsets @ across, unmeasured @ across
    size = (blind**2).sum(1, keepdims=True)
    offsets = offsets - blind * (offsets * blind).sum(1, keepdims=True) / np.maximum(size, 1e-30)
    return np.where((size == 0) | _best_view(np.abs(blind)), offsets, np.nan)


def _best_view(blind: np.ndarray) -> np.ndarray:
    return np.arange(blind.shape[1]) == blind.argmin(1)[:, None]


def _across(chord: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(3, views) unit vectors at right angles to the chord, and near the fit's own views."""
    chord = chord / max(float(np.linalg.norm(chord)), 1e-300)  # a track may end where it began
    left, _, right = np.linalg.svd(axes.T - np.outer(chord, axes @ chord), full_matrices=False)
    across = left @ right
    return across * np.sign(across[np.abs(across).argmax(0), range(len(axes))])

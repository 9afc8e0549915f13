"""Segments of a track, and the angles between them."""

import numpy as np


def ladder(n_hits: int, *, fewest: int) -> list[int]:
    """Numbers of hits in a segment, each about 1.4 times the last, up to a third of a track."""
    rungs = np.unique(np.round(2 ** np.arange(0, 12, 0.5)).astype(int))
    return [int(n) for n in rungs if max(fewest, n_hits / 150) <= n <= n_hits / 3]


def hit_spacing(points: np.ndarray, sigma: float) -> float:
    """The path between successive hits, from longer chords less what the hit errors add."""
    span = min(10, len(points) - 1)
    square = np.sum((points[span:] - points[:-span]) ** 2, axis=1).mean()
    return float(np.sqrt(max(square - 6 * sigma**2, square / 4)) / span)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def segments(points: np.ndarray, hits: int) -> np.ndarray:
    """(segments, hits, 3) runs of hits. Those left over at the end are dropped."""
    return points[: len(points) // hits * hits].reshape(-1, hits, 3)


def even_share(n_hits: int, hits: int) -> int:
    """A number near `hits` that makes three segments or more, and leaves few hits over."""
    return max(2, n_hits // max(3, round(n_hits / hits)))


def directions(runs: np.ndarray) -> np.ndarray:
    """Of the least-squares line through each segment."""
    return unit((np.arange(runs.shape[1]) - (runs.shape[1] - 1) / 2) @ runs)


def turning(headings: np.ndarray) -> np.ndarray:
    """(n - 1, 2) projected angles between successive unit vectors.

    The two axes are those across the mean heading, carried to each turn by the least rotation.
    """
    mean = unit(headings.sum(axis=0))
    first = unit(np.cross(mean, np.eye(3)[np.argmin(np.abs(mean))]))
    axes = np.array([first, np.cross(mean, first)]).T
    change, middle = np.diff(headings, axis=0), unit(headings[1:] + headings[:-1])
    return change @ axes - (middle @ axes) * ((change @ mean) / (1 + middle @ mean))[:, None]

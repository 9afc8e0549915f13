"""What a real detector and its reconstruction do to ordered points. None of it needs Geant4.

Each distortion takes a table of hits 0.3 cm apart (track_id, x, y, z, and any other columns) and a
seed, and returns a new table. What it does to one track does not depend on the others:

    hits = wandering(pd.read_parquet("tests/data/lar_centroids.parquet"), seed=1)
"""

import zlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import convolve, lfilter, savgol_filter
from scipy.signal.windows import gaussian

from scripts.readout import PITCH
from scripts.smear import XYZ, rounded

Distortion = Callable[[pd.DataFrame, int], pd.DataFrame]
DISTORTIONS: dict[str, Distortion] = {}


def distortion(of_track: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]) -> Distortion:
    """From a function of one track, make one of a table of tracks, and list it."""
    name = of_track.__name__

    def of_table(hits: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
        tracks = [
            of_track(track, np.random.default_rng([seed, zlib.crc32(name.encode()), track_id]))
            for track_id, track in hits.groupby("track_id", sort=False)
        ]
        return pd.concat(tracks, ignore_index=True)

    of_table.__name__, of_table.__doc__ = name, of_track.__doc__
    DISTORTIONS[name] = of_table
    return of_table


def moved(track: pd.DataFrame, shift: np.ndarray) -> pd.DataFrame:
    points = track[XYZ].to_numpy(float) + rounded(shift)
    return track.assign(**dict(zip(XYZ, points.T, strict=True)))


def smooth_noise(rng: np.random.Generator, count: int, window: np.ndarray) -> np.ndarray:
    """(count, 3) white noise that is smoothed by `window`, with a variance of 1."""
    white = rng.normal(size=(count + len(window) - 1, 3))
    return convolve(white, window[:, None] / np.linalg.norm(window), "valid")


@distortion
def patchy(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each track has its own extra error of up to 0.15 cm. About once in 2 m, a stretch of 10 to
    30 cm wanders by 0.3 cm, smoothly over about 2 cm."""
    shift = rng.normal(0, rng.uniform(0, 0.15), (len(track), 3))
    for _ in range(rng.poisson(len(track) * PITCH / 200)):
        stretch = shift[rng.integers(len(track)) :][: rng.integers(33, 100)]
        stretch += 0.3 * smooth_noise(rng, len(stretch), np.hanning(15))
    return moved(track, shift)


@distortion
def wandering(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Points drift off the track and back over about 10 cm, as by errors of the field map. That
    adds 10 mrad to the angle between 14 cm chords, and nothing to the scatter of neighbours."""
    return moved(track, 0.059 * smooth_noise(rng, len(track), gaussian(121, 15)))


@distortion
def broken(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Beyond a cathode the track is displaced by 1 cm along each axis, and 2 cm of it are lost."""
    beyond = np.arange(len(track)) - int(len(track) * rng.uniform(0.2, 0.8))
    return moved(track, np.outer(beyond >= 0, rng.normal(0, 1, 3)))[(beyond < 0) | (beyond >= 7)]


@distortion
def modules(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Modules of 65 cm are each displaced by 0.2 cm along each axis, and 4 cm are lost between
    them. The column `module` says which one a hit is in."""
    module, depth = np.divmod(PITCH * np.arange(len(track)) + rng.uniform(0, 50), 65)
    module = module.astype(int)
    shift = rng.normal(0, 0.2, (module[-1] + 1, 3))[module]
    return moved(track, shift).assign(module=module)[depth < 61]


@distortion
def drifting(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A rough shared error, whose correlation falls exponentially. Along x, y and z its sizes are
    0.04, 0.08 and 0.15 cm, and its lengths 2, 8 and 25 cm."""
    shift = rng.normal(0, [0.04, 0.08, 0.15], (len(track), 3))
    for axis, correlation in zip(shift.T, np.exp(-PITCH / np.array([2, 8, 25])), strict=True):
        axis[1:] *= np.sqrt(1 - correlation**2)
        axis[:] = lfilter([1], [1, -correlation], axis)
    return moved(track, shift)


@distortion
def stepped(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """At random places, 80 cm apart on average, the track steps by 0.15 cm along each axis. No gap
    and no column marks them."""
    steps = rng.normal(0, 0.15, (len(track), 3)) * (rng.random((len(track), 1)) < PITCH / 80)
    return moved(track, steps.cumsum(axis=0))


@distortion
def heavy_tailed(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Errors from Student's t with 3 degrees of freedom, whose scale is 0.02 cm at best.

    Along y and z it grows by 0.1 cm for a track along the drift, x, which crosses few wires. Along
    y it grows by 0.2 cm for a track across the drift, whose charge all arrives at once.
    """
    points, row = track[XYZ].to_numpy(float), np.arange(len(track))
    chord = points[np.minimum(row + 15, row[-1])] - points[np.maximum(row - 15, 0)]
    cosine = chord[:, 0] / (np.linalg.norm(chord, axis=1) + 1e-9)
    scale = 0.02 + np.outer(cosine**2, [0, 0.1, 0.1])
    scale[:, 1] += 0.2 * np.exp(-((cosine / 0.2) ** 2))
    return moved(track, scale * rng.standard_t(3, scale.shape))


@distortion
def rippled(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Wire planes that are not flat move x by up to 0.1 cm, with periods of 30 cm in y and 45 cm
    in z. Along a track, that error has a spectrum of two lines."""
    phase = 2 * np.pi * (track[["y", "z"]].to_numpy(float) / [30, 45] + rng.random(2))
    return moved(track, np.outer(np.sin(phase).sum(axis=1), [0.05, 0, 0]))


@distortion
def smoothed(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each point lies on the line that is fitted to those around it: 35 to 47 on a track."""
    points = track[XYZ].to_numpy(float)
    lines = savgol_filter(points, min(2 * int(rng.integers(17, 24)) + 1, len(points)), 1, axis=0)
    return track.assign(**dict(zip(XYZ, lines.T, strict=True)))


@distortion
def bridged(track: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """About once in 80 cm, dead channels over 6 to 40 cm are filled in by a straight line."""
    points = track[XYZ].to_numpy(float, copy=True)
    for _ in range(rng.poisson(len(points) * PITCH / 80)):
        stretch = points[rng.integers(len(points)) :][: rng.integers(20, 133)]
        stretch[:] = rounded(np.linspace(stretch[0], stretch[-1], len(stretch)))
    return track.assign(**dict(zip(XYZ, points.T, strict=True)))

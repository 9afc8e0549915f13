"""A photon's energy and direction, from the fits of the two tracks of its pair."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.fitting.result import Columns, key_names, with_keys
from jaxtrack.measurements.layers import layer_edges
from jaxtrack.physics.particles import get_particle
from jaxtrack.physics.scattering import SCATTERING_CONSTANT
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.columns import is_key, is_track_key
from jaxtrack.tables.keys import track_numbers
from jaxtrack.tracks.container import Tracks

NOT_A_PAIR = "not_a_pair"
# Hard scatters and radiated photons give both errors of a track long tails, which are taken as
# those of Student's t.
_DEGREES = 4
# A measured variance, and so 1 / p^2, has a nearly Gaussian cube root (Wilson and Hilferty, 1931).
_POWER = -2 / 3
_LEVELS = (0.5, 0.158655, 0.841345)
_POINTS, _STRIDE = 610, 377  # of a Fibonacci lattice, which covers a square evenly
_ENDLESS = 1e15  # MeV, standing for the energy of a straight track
_EVENTS_AT_ONCE = 512


class Energies(NamedTuple):
    """In MeV: the median, and the ends of the central 68.27%."""

    best: np.ndarray
    low: np.ndarray
    high: np.ndarray


def event_keys(keys: Iterable[str]) -> list[str]:
    """The keys that the tracks of one event share: all but the track's own."""
    names = list(keys)
    own = [name for name in names if is_track_key(name)] or [n for n in names if not is_key(n)][-1:]
    shared = [name for name in names if name not in own]
    if not own or not set(shared) - {"file"}:
        raise InputError(
            "Pairs need a column for the event and one for the track. Name them as in"
            " --columns track_id=event+track."
        )
    return shared


def matter_before(tracks: Tracks, direction_z: np.ndarray, detector: Detector) -> np.ndarray:
    """The radiation lengths ahead of each track's first hit in which its photon converted."""
    medium = detector.medium
    filling = 0.0 if medium is None else float(detector.density_scale) / medium.radiation_length
    scale = float(detector.scattering_scale) ** 2
    if detector.is_bulk:
        return np.full(len(tracks), float(detector.pitch) * filling * scale)
    z, thickness, active = (np.array(x) for x in (detector.z, detector.thickness, detector.active))
    layers = thickness / [material.radiation_length for material in detector.materials]
    layers[:-1] += (np.diff(z) - thickness[:-1]) * filling
    between = np.diff(np.append(0, layers.cumsum())[[0, *np.flatnonzero(active), -1]])
    if detector.floating:  # the layer is unknown, and photons convert where the matter is
        crossed = np.sum(between[1:-1] ** 2) / max(between[1:-1].sum(), 1e-30)
    else:
        named = tracks.hit_columns.get("layer")
        depths = tracks.points[:, 2] if named is None else z[named]
        ends = np.append(depths, 0)[[tracks.offsets[:-1], tracks.offsets[1:] - 1]]
        start = np.where(direction_z > 0, ends.min(0), ends.max(0))
        plane = np.searchsorted(layer_edges(z[active], thickness[active]), start)
        crossed = between[plane + (direction_z < 0)]
    return scale * crossed / np.maximum(np.abs(direction_z), 0.01)


def pair_columns(tracks: Columns, settings: Settings) -> Columns:
    """A row for each event, in order of first appearance, from the rows of its tracks."""
    keys = event_keys(key_names(tracks))
    event = track_numbers([pa.array(tracks[name]) for name in keys])
    order, counts = np.argsort(event, kind="stable"), np.bincount(event)
    last = counts.cumsum() - 1
    rows = order[np.stack([last - counts + 1, last])]

    def of_both(name: str) -> np.ndarray:
        return tracks[name][rows]

    mass = get_particle(settings.particles[0]).mass
    each = np.hypot([of_both(name) for name in ("p", "p_low", "p_high")], mass)
    fitted = (counts == 2) & ~np.isnan(each[0]).any(0)
    energy = np.full((3, len(counts)), np.nan)
    for first in range(0, len(counts), _EVENTS_AT_ONCE):
        some = first + np.flatnonzero(fitted[first : first + _EVENTS_AT_ONCE])
        energy[:, some] = photon_energy(Energies(*each[:, :, some]))

    # Each particle leaves the vertex at about m / E, and crosses half of the converter on average.
    likely = np.minimum(each[0], energy[0])
    beta_p = np.maximum(likely - mass**2 / likely, 1e-6)
    variances = of_both("sigma_angle") ** 2 + (mass / likely) ** 2
    variances += (SCATTERING_CONSTANT / beta_p) ** 2 * of_both("matter_before") / 2
    directions = np.array([of_both(f"direction_{axis}") for axis in "xyz"])
    direction, sigma_angle = photon_direction(directions, variances)

    columns = dict(zip(("energy", "energy_low", "energy_high"), energy, strict=True))
    columns |= {f"direction_{axis}": x for axis, x in zip("xyz", direction, strict=True)}
    status = _status(of_both("status"), np.isnan(each[0]), energy[0])
    columns |= {"sigma_angle": sigma_angle, "status": np.where(counts == 2, status, NOT_A_PAIR)}
    if "p_true" in tracks:
        true = np.hypot(of_both("p_true"), mass).sum(0)
        columns["energy_true"] = np.where(counts == 2, true, np.nan)
    return with_keys({name: tracks[name][rows[0]] for name in keys}, columns)


def photon_energy(tracks: Energies) -> Energies:
    """The posterior of E1 + E2, from (2, events) energies of the tracks.

    Each track's posterior is rebuilt from its median and interval, which unlike its likelihood
    allow for straggling. Their product is weighted by x (1 - x), with x = E1 / (E1 + E2). That
    turns priors flat in ln E1 and ln E2 into one flat in x, as Bethe and Heitler's nearly is.
    """
    best, low, high = (x**_POWER for x in tracks)
    below = low - best
    above = np.where(high > 0, best - high, np.maximum(below, best))
    lattice = (np.outer(np.arange(_POINTS), [1, _STRIDE]) % _POINTS + 0.5) / _POINTS
    pull = (_student_quantile(lattice) / _student_quantile(_LEVELS[2]))[..., None]
    drawn = best + pull * np.where(pull > 0, below, above)  # (points, 2, events)
    each = np.maximum(drawn, _ENDLESS**_POWER) ** (1 / _POWER)

    total = each.sum(1)
    order, events = total.argsort(0), np.arange(total.shape[1])
    cumulative = (each.prod(1) / total**2)[order, events].cumsum(0)
    ranks = [(cumulative < level * cumulative[-1]).sum(0) for level in _LEVELS]
    found = total[order[ranks, events], events]
    return Energies(*np.where(found < _ENDLESS / 2, found, np.inf))


def photon_direction(
    directions: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of (3, 2, events) unit vectors, and its error for each transverse axis."""
    mean = (directions * variances[::-1]).sum(1)
    # A wide opening shows that one of the tracks was deflected by more than is usual.
    chi2 = (np.diff(directions, axis=1)[:, 0] ** 2).sum(0) / variances.sum(0)
    variance = variances.prod(0) / variances.sum(0) * (_DEGREES + chi2) / (_DEGREES + 2)
    return mean / np.linalg.norm(mean, axis=0), np.sqrt(variance)


def _student_quantile(probability: np.ndarray | float) -> np.ndarray:
    """For four degrees of freedom, where it has a closed form."""
    root = np.sqrt(4 * probability * (1 - probability))
    return 2 * np.sign(probability - 0.5) * np.sqrt(np.cos(np.arccos(root) / 3) / root - 1)


def _status(of_tracks: np.ndarray, unfitted: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """That of the worse track. One straight track leaves the energy finite."""
    fault = 2 * unfitted + ~np.isin(of_tracks, ("ok", "straight"))
    worse = np.where(fault[1] > fault[0], of_tracks[1], of_tracks[0]).astype(str)
    return np.where(fault.any(0), worse, np.where(np.isinf(energy), "straight", "ok"))

"""What the hits of a table measure: positions, strips, slopes and their errors, in cm."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.tables.columns import SLOPES, Layout
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.markers import looks_unset, without_markers

Column = Callable[[str], np.ndarray]  # the numbers of a role, in the order of the tracks' hits


def measured_hits(column: Column, offsets: np.ndarray, layout: Layout) -> Tracks:
    """The tracks with all that their hits measure, and nothing else."""
    roles = {"xyz".index(axis): axis for axis in "xyz" if axis in layout.names}
    points = np.zeros((offsets[-1], 3))
    for index, role in ({2: "plane"} | roles).items():
        points[:, index] = column(role)
    tracks = _with_strips(points, offsets, column, layout)
    if "u" not in tracks.hit_columns and any(layout.factors[r] != 1 for r in roles.values()):
        tracks = without_markers(tracks)  # -999 is no longer -999 in cm
    for index, role in roles.items():
        if layout.factors[role] != 1:
            tracks.points[:, index] = _converted(tracks.points[:, index], role, layout)
    if "z" not in layout.names:  # z is unknown until there is a detector
        tracks.hit_columns["plane"] = tracks.points[:, 2].copy()
        tracks.points[:, 2] = np.nan
    elif "plane" in layout.names:
        tracks.hit_columns["plane"] = np.where(
            np.isnan(tracks.points[:, 2]), np.nan, column("plane")
        )
    for role in filter(layout.optional.__contains__, SLOPES):
        slopes = column(role)
        if not (unset := looks_unset(slopes)).all():
            tracks.hit_columns[role] = _converted(np.where(unset, np.nan, slopes), role, layout)
    return _with_errors(tracks, column, layout)


def scaled(values: np.ndarray, factor: Fraction) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return values * factor.numerator / factor.denominator


def _converted(values: np.ndarray, role: str, layout: Layout) -> np.ndarray:
    if role in layout.unit_faults:
        raise InputError(layout.unit_faults[role])
    return values if layout.factors[role] == 1 else scaled(values, layout.factors[role])


def _with_strips(points: np.ndarray, offsets: np.ndarray, column: Column, layout: Layout) -> Tracks:
    """A u that nobody asked for counts only at hits that have no other coordinate."""
    if "u" not in layout.names | layout.optional:
        return Tracks(points, offsets, axes=layout.axes)
    across = np.where([axis in layout.names for axis in "xy"] + [True], points, np.nan)
    tracks = without_markers(Tracks(across, offsets, hit_columns={"u": column("u")}))
    u = tracks.hit_columns["u"]
    if "u" in layout.guessed:
        u = np.where(np.isnan(tracks.points[:, :2]).all(axis=1), u, np.nan)
        if np.isnan(u).all():
            return Tracks(points, offsets, axes=layout.axes)
    return replace(tracks, hit_columns={"u": _converted(u, "u", layout)})


def _with_errors(tracks: Tracks, column: Column, layout: Layout) -> Tracks:
    has_strips = "u" in tracks.hit_columns
    roles = {
        axis: next((role for role in (f"sigma_{axis}", "sigma") if role in layout.names), None)
        for axis in "xyz"
        if axis in layout.names or (has_strips and axis != "z")
    }
    of_strips = has_strips and "sigma_u" in layout.names | layout.optional
    if not (any(roles.values()) or of_strips):
        return tracks
    sigma = np.zeros_like(tracks.points)
    sigma[:, :2] = np.nan if has_strips else 0
    for axis, role in roles.items():
        if role:
            sigma[:, "xyz".index(axis)] = _converted(column(role), role, layout)
        elif axis != "z" and axis in layout.names:
            raise InputError(f"The strips have errors, but {axis} has none: add sigma_{axis}.")
    if of_strips:
        on_strip = np.isfinite(tracks.hit_columns["u"])
        sigma[on_strip, :2] = _converted(column("sigma_u"), "sigma_u", layout)[on_strip, None]
    return replace(tracks, sigma=sigma, sigma_z_given=roles.get("z") != "sigma")

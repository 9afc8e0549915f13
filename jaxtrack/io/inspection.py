"""A description of a file's tables, and of the tracks that reading them gives."""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.io.formats import candidates, open_tables, split_name
from jaxtrack.io.parts import Part, plan_parts
from jaxtrack.io.source import Source, explained, reading
from jaxtrack.tables.columns import SLOPES, Layout, Roles, has_positions
from jaxtrack.tables.units import ANGLES, LENGTHS, MOMENTA
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.markers import without_markers


def table_paths(path: str, columns: Roles) -> tuple[list[str], list[str]]:
    """`file:name` for each table that may hold the hits, and a line on each other table."""
    file, name = split_name(path)
    accept = partial(has_positions, columns=columns)
    with reading(path):
        tables = open_tables(path, accept)
        chosen = candidates(tables, name, accept)
    others = [
        f"Also {key or '/'}: "
        + (", ".join(table.names) if isinstance(table, Source) else explained(table))
        for key, table in tables.items()
        if key not in chosen
    ]
    if list(tables) == [""]:
        return [path], []
    return [f"{file}:{key or '/'}" for key in chosen], others


def describe(path: str, columns: Roles, units: str | None) -> Iterator[str]:
    """Lines on one table. If it cannot be read as hits, its columns come before the error."""
    yield path
    try:
        parts = plan_parts(path, columns=columns, units=units)
    except InputError:
        accept = partial(has_positions, columns=columns)
        with reading(path):
            tables = open_tables(path, accept)
            source = tables[candidates(tables, split_name(path)[1], accept)[0]]
        if isinstance(source, Source):
            yield from _columns(source, None)
            if not has_positions(source.names, columns):
                triples = map(shlex.quote, _triples(source.names))
                yield from (f"  Points, perhaps: --columns {roles}" for roles in triples)
        raise
    layout, found = parts[0].layout, set[str]()
    try:
        lines = list(_tracks(parts, found))
    finally:  # only reading shows whether an energy or a module has a value for each hit
        found |= {"sigma_u"} if "u" in found else set()
        optional = {role: name for role, name in layout.optional.items() if role in found}
        yield from _columns(parts[0].source, replace(layout, optional=optional))
    yield from lines


def _columns(source: Source, layout: Layout | None) -> Iterator[str]:
    notes = dict.fromkeys(source.names, "") | dict.fromkeys(source.unreadable, "cannot be read")
    if layout is not None:
        notes |= dict.fromkeys(layout.keys, "track_id")
        for role, name in (layout.names | layout.optional).items():
            note = role
            if role in SLOPES:
                size = layout.factors[role]
                unit = {v: name for name, v in ANGLES.items()}.get(
                    size, f"units of {float(size):g}"
                )
                note += f", the slope d{role[1]}/dz" + (f" in {unit}" if size != 1 else "")
            elif role in layout.factors:
                note += f" in {_unit(layout.factors[role], role == 'p_true')}"
                note += "" if layout.has_unit or role == "p_true" else " (assumed)"
            notes |= dict.fromkeys(layout.stored([name]), note)
    width = max(map(len, notes), default=0)
    yield from (f"  {name:<{width}}  {note}".rstrip() for name, note in notes.items())


def _unit(factor: Fraction, is_momentum: bool) -> str:
    if is_momentum:
        names = dict(zip(MOMENTA.values(), ("keV/c", "MeV/c", "GeV/c"), strict=True))
        return names.get(factor, f"units of {float(factor):g} MeV/c")
    return {v: name for name, v in LENGTHS.items()}.get(factor, f"units of {float(factor):g} cm")


def _triples(names: Sequence[str]) -> Iterator[str]:
    """The values of --columns for names that differ only in x, y and z."""
    for name in names:
        for letter in re.finditer("[xX]", name):
            axes = "xyz" if letter[0] == "x" else "XYZ"
            x, y, z = (name[: letter.start()] + axis + name[letter.end() :] for axis in axes)
            if y in names and z in names:
                yield f"x={x},y={y},z={z}"


def _tracks(parts: list[Part], found: set[str]) -> Iterator[str]:
    """Part by part, so that the file need not fit in memory. Adds its hit columns to `found`."""
    counts, steps = [], np.empty(0)
    low, high = np.full(4, np.inf), np.full(4, -np.inf)
    by_plane = "z" not in parts[0].layout.names
    for part in parts:
        tracks = part.read()
        found.update(tracks.hit_columns)
        counts.append(tracks.n_hits)
        if by_plane:
            tracks.points[:, 2] = tracks.hit_columns["plane"]
        tracks = without_markers(tracks)
        tracks = tracks.keep_hits(np.isfinite(tracks.points[:, 2]))
        u = tracks.hit_columns.get("u", np.full(len(tracks.points), np.nan))
        low = np.fmin(low, [np.fmin.reduce(x, initial=np.inf) for x in (*tracks.points.T, u)])
        high = np.fmax(high, [np.fmax.reduce(x, initial=-np.inf) for x in (*tracks.points.T, u)])
        steps = steps if len(steps) else _steps(tracks, by_plane)
    n_hits = np.concatenate(counts)
    yield f"  {len(n_hits):,} track{'s' * (len(n_hits) != 1)} with {n_hits.sum():,} hits"
    if len(steps):
        yield f"  hits in a track: {n_hits.min()} to {n_hits.max()}, median {np.median(n_hits):g}"
        least, median, most = np.percentile(steps, [5, 50, 95], method="nearest")
        unit = "planes" if by_plane else "cm"
        yield f"  spacing: median {median:.4g} {unit}; 90% from {least:.4g} to {most:.4g}"
    for axis, start, end in zip("xyzu", low, high, strict=True):
        if axis == "z" and by_plane and start <= end:
            yield f"  planes: {start:g} to {end:g}, whose z comes from the detector"
        elif axis in parts[0].layout.axes + "u" and start <= end:
            yield f"  {axis}: {start:.6g} to {end:.6g} cm"


def _steps(tracks: Tracks, by_plane: bool) -> np.ndarray:
    """The distance from each hit to the next one of its track. Between strips, that along z."""
    owners = np.repeat(np.arange(len(tracks)), tracks.n_hits)
    along_z = by_plane or np.isnan(tracks.points).any()
    steps = np.diff(tracks.points[:, 2:] if along_z else tracks.points, axis=0)
    return np.linalg.norm(steps[owners[1:] == owners[:-1]], axis=1)

"""The two tasks of a run, dividing a file and fitting a part, and who may carry them out."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.fitting.fit import fit_columns
from jaxtrack.fitting.result import Columns
from jaxtrack.fitting.summary import Summary
from jaxtrack.io import Part, plan_parts, with_file_key
from jaxtrack.io.source import reading
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.planes import with_plane_z

PART_HITS = 2_000_000


@dataclass(frozen=True)
class Inputs:
    """The files of a run, as the user named them, and how to read them."""

    files: tuple[str, ...]
    columns: dict[str, list[str]] | None = None
    units: str | None = None
    part_hits: int = PART_HITS


class Fitted(NamedTuple):
    """A part's rows of the result. `tracks` is None unless they were read in this process."""

    columns: Columns
    summary: Summary
    tracks: Tracks | None = None


# A file's fault is a value, so that it stops no other file.
Plan = list[Part] | InputError
Outcomes = Generator[tuple[int, Fitted | InputError], None, None]


class Workers(Protocol):
    def plan(self, inputs: Inputs) -> Sequence[Plan]:
        """The parts of each file."""

    def fit(self, parts: Mapping[int, Part], settings: Settings, *, name_files: bool) -> Outcomes:
        """The number and outcome of each part, in any order."""


def plan_file(path: str, inputs: Inputs) -> Plan:
    try:
        return plan_parts(
            path, columns=inputs.columns, units=inputs.units, max_hits=inputs.part_hits
        )
    except InputError as error:
        return error


def read_part(part: Part, name_file: bool, detector: Detector | None = None) -> Tracks | InputError:
    """With a `detector`, hits that name their plane get its z."""
    try:
        tracks = part.read()
        if detector is not None:
            with reading(part.path):
                tracks = with_plane_z(tracks, detector)
    except InputError as error:
        return error
    return with_file_key(tracks, part.path) if name_file else tracks


def fit_part(part: Part, tracks: Tracks | InputError, settings: Settings) -> Fitted | InputError:
    if isinstance(tracks, InputError):
        return tracks
    try:
        columns = fit_columns(tracks, settings)
    except InputError as error:
        return InputError(f"{part.path}: {error}")
    return Fitted(columns, Summary.of(columns, tracks, settings), tracks)

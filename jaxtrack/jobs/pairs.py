"""The photons of a finished run."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from jaxtrack.fitting.pairs import pair_columns
from jaxtrack.fitting.result import Columns, key_names
from jaxtrack.jobs.rows import Header
from jaxtrack.jobs.run import Run
from jaxtrack.runtime.settings import Settings

_NEEDED = ("p", "p_low", "p_high", "p_true", "status", "sigma_angle", "matter_before")
_DIRECTION = ("direction_x", "direction_y", "direction_z")


def photon_rows(run: Run, settings: Settings, statuses: Counter[str]) -> Iterator[Columns]:
    """The events of each file, counted in `statuses`. An event's tracks may be in any two parts."""
    files = []
    for _, numbers in groupby(run.finished, lambda number: run.parts[number].path):
        parts = [_needed(run.columns(number)) for number in numbers]
        tracks = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        files.append(pair_columns(tracks, settings))
        statuses.update(files[-1]["status"].tolist())
    return map(Header(map(tuple, files)).filled, files)


def _needed(columns: Columns) -> Columns:
    names = (*key_names(columns), *_NEEDED, *_DIRECTION)
    return {name: columns[name] for name in names if name in columns}

"""`jaxtrack.validate`: tests of a sample's momenta and their errors that need no truth."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxtrack.analysis.comparisons import comparisons
from jaxtrack.calibration.halves import POWER, STRAIGHT, pull_width
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import DetectorLike
from jaxtrack.errors import InputError
from jaxtrack.fitting.fit import settings_for
from jaxtrack.fitting.result import Columns, Table, aligned
from jaxtrack.runtime.estimating import cleaned
from jaxtrack.runtime.running import Runner
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.planes import with_plane_z

COLUMNS = (
    *("test", "split", "range", "n_tracks"),
    *("scale", "scale_error", "resolution", "pull_width", "verdict"),
)
FEWEST_TRACKS = 30
# A row fails if it is off by one of these, and by `_SIGNIFICANT` standard errors too. The first is
# what theories of scattering differ by, and the second takes a coverage of 68% to 61.
SCALE_TOLERANCE, WIDTH_TOLERANCE, _SIGNIFICANT = 0.05, 0.15, 3.0
_VAGUEST = 0.1  # a row whose scale has a larger error could hardly fail
_CENTRAL = (0.15865, 0.5, 0.84135)
_FAR = 30.0  # in place of the log of an infinite ratio
_LEVELS = (np.arange(100)[:, None] + 0.5) / 100
_MOST_POOLED = 10_000  # tracks, whose stated errors give a resolution


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Table):
    """A row for each test and each bin of tracks. docs/validation.md describes the columns.

    Attributes
    ----------
    columns : dict of array
        By name. Each is an attribute too.
    detector : Detector
        As used.
    passed : bool
        Whether some row passes, and none fails.
    """

    detector: Detector

    @property
    def passed(self) -> bool:
        return "pass" in self["verdict"] and "fail" not in self["verdict"]

    def __repr__(self) -> str:
        return "\n".join([aligned(self.cells()), "", *self.findings()])

    def cells(self) -> list[list[str]]:
        """The table as text, with its head."""

        def text(value: Any) -> str:
            return str(value) if not isinstance(value, float) else f"{value:.3f}".replace("nan", "")

        return [list(COLUMNS), *([text(self[x][row]) for x in COLUMNS] for row in range(len(self)))]

    def findings(self) -> list[str]:
        """The verdict of each test in words."""
        return [self._finding(test) for test in ("halves", "range")]

    def _finding(self, test: str) -> str:
        rows = np.flatnonzero(self["test"] == test)
        whole = {name: self[name][rows[0]] for name in COLUMNS}
        scale, error, width = whole["scale"], whole["scale_error"], whole["pull_width"]
        if whole["verdict"] == "too_few":
            needs = {"halves": "are each measured to 30%", "range": "--stopping or a column names"}
            return (
                f"The {test} test has too few tracks: it needs {FEWEST_TRACKS} that {needs[test]}."
            )
        failed = [
            f"{self['split'][i]} {self['range'][i]}" for i in rows if self.verdict[i] == "fail"
        ]
        where = "" if whole["verdict"] == "fail" else f" in {', '.join(failed)}"
        text = f"The {test} test {f'fails{where}' if failed else 'passes'}. Over all tracks, "
        if test == "halves":
            text += f"the resolution is {whole['resolution']:.1%}, the pulls are {width:.2f} wide,"
            text += f" and first halves read {scale:.3f} +- {error:.3f} of second ones."
            cure = " Run jaxtrack calibrate, and check the particle and the direction."
        else:
            text += f"scattering reads {scale:.3f} +- {error:.3f} of the range."
            better = float(self.detector.scattering_scale) / scale
            cure = " Check the hit errors, the particle, and that the tracks stop."
            if abs(np.log(scale)) > _SIGNIFICANT * error:
                cure += f" If those are right, set scattering_scale = {better:.3f}."
        return text + cure * bool(failed)


def validate(
    tracks: Any,
    detector: DetectorLike,
    *,
    columns: Any = None,
    units: str | None = None,
    **options: Any,
) -> Validation:
    """Test a sample's momenta and their errors, with no true momenta.

    The halves of each track give the resolution and the width of the pulls. The first half of each
    track that stops, fitted as if it went on, gives the momentum scale against range.

    Parameters
    ----------
    tracks, detector, columns, units
        As for `fit`.
    **options
        `particle`, `model`, `sigma`, `radiation`, `direction`, `stopping`, `unordered`, `paraxial`,
        `bunching`, `precision` and `device`, as for `fit`.

    Returns
    -------
    Validation
        Both tests, over all tracks and in bins of momentum, length and direction.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 50, tracks=300, seed=1, model="paper")
    >>> jt.validate(tracks, "silicon", model="paper").passed
    True
    """
    given = as_tracks(tracks, columns=columns, units=units)
    for name in options.keys() & {"pairs", "beam", "curves", "derivatives", "prior"}:
        raise InputError(f"validate tests single tracks as they are: leave out {name}.")
    return validated([given], settings_for(lambda: given, detector, **options))


def validated(parts: Iterable[Tracks], settings: Settings) -> Validation:
    """Of a sample that comes in parts."""
    each = [
        comparisons(Runner(cleaned(with_plane_z(part, settings.detector), settings), settings))
        for part in parts
        if len(part)
    ]
    if not any(len(part["p"]) for part in each):
        raise InputError("No track can be fitted, so none can be tested: jaxtrack fit says why.")
    tracks = {name: np.concatenate([part[name] for part in each]) for name in each[0]}
    stopping = _chosen(tracks | {"p": tracks["p_range"]}, np.isfinite(tracks["p_range"]))
    rows = [
        (test, split, label, *_judged(test, _chosen(own, chosen)))
        for test, own in (("halves", tracks), ("range", stopping))
        for split, label, chosen in _bins(own, settings.detector)
    ]
    table = dict(zip(COLUMNS, map(np.array, zip(*rows, strict=True)), strict=True))
    return Validation(table, settings.detector)


def _chosen(tracks: Columns, which: np.ndarray) -> Columns:
    return {name: values[which] for name, values in tracks.items()}


def _bins(tracks: Columns, detector: Detector) -> Iterator[tuple[str, str, np.ndarray]]:
    yield "all", "all", np.ones(len(tracks["p"]), bool)
    if not len(tracks["p"]):
        return
    yield from _thirds("momentum", tracks["p"], "MeV/c")
    yield from _thirds("length", tracks["length"], "cm")
    if not detector.is_bulk:
        yield from _thirds("direction", np.degrees(np.arccos(tracks["z"].clip(0, 1))), "deg to z")
        return
    nearest = np.argmax([tracks[axis] for axis in "xyz"], axis=0)
    for axis in np.unique(nearest):
        yield "direction", f"nearest {'xyz'[axis]}", nearest == axis


def _thirds(split: str, values: np.ndarray, unit: str) -> Iterator[tuple[str, str, np.ndarray]]:
    """At round numbers. Values that hardly differ make one bin."""
    low, *inner, high = np.quantile(values, [0.05, 1 / 3, 2 / 3, 0.95], method="nearest")
    rounded = {float(f"{x:.2g}") for x in inner if 1.1 * low < x < high / 1.1}
    for start, end in pairwise([0, *sorted(rounded), np.inf]):
        yield (
            split,
            f"{start:g} to {end:g} {unit}",
            (values >= start) & ((values < end) | (end == np.inf)),
        )


def _judged(test: str, tracks: Columns) -> tuple[Any, ...]:
    """The columns of a row from `n_tracks` on."""
    scale, ratio, pull = (tracks[f"{test}_{name}"] for name in ("scale", "ratio", "pull"))
    used = np.isfinite(pull) & ~np.isnan(scale)
    if (n := int(used.sum())) < FEWEST_TRACKS:
        return n, np.nan, np.nan, np.nan, np.nan, "too_few"
    low, median, high = np.quantile(scale[used].clip(-_FAR, _FAR), _CENTRAL)
    error = np.sqrt(np.pi / 2 / n) * (high - low) / 2
    width, width_error = pull_width(pull[used])
    ratios = (
        _stated_ratios(width * tracks["error"])
        if test == "halves"
        else np.exp(ratio[used].clip(max=_FAR))
    )
    below, middle, above = np.quantile(ratios, _CENTRAL)
    fails = abs(median) > max(SCALE_TOLERANCE, _SIGNIFICANT * error)
    fails |= abs(np.log(width)) > max(np.log1p(WIDTH_TOLERANCE), _SIGNIFICANT * width_error / width)
    figures = np.exp(median), np.exp(median) * error, (above - below) / 2 / middle, width
    return n, *figures, "fail" if fails else "pass" if error < _VAGUEST else "too_few"


def _stated_ratios(errors: np.ndarray) -> np.ndarray:
    """A sample of fitted over true momenta, for tracks with these relative errors in p^POWER."""
    some = errors[:: len(errors) // _MOST_POOLED + 1]
    # A track that has a finite momentum now keeps one, and one that is straight stays so.
    beyond = ndtr(-1 / some)
    moved = 1 + some * ndtri(beyond + (1 - beyond) * _LEVELS)
    return np.where(
        some < STRAIGHT, np.maximum(moved, 1e-9) ** (1 / POWER), np.exp(_FAR) + 0 * moved
    )

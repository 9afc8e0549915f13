"""Placing a stack's layers, or a bulk's modules, by the likelihood that measures the momenta.

Scattering has no mean, so a kink that all tracks share is a layer out of place. Each round fits the
tracks, and takes one Newton step in all moves at once, as Millepede does (Blobel, NIM A 566 (2006)
5). The gradient and the curvature come from the smoother.
"""

import threading
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxtrack.calibration.alignment_solver import Kind, solve
from jaxtrack.calibration.linearised import MOVES, Linearised, curvature_in_moves, residuals
from jaxtrack.calibration.linearised_sample import LinearisedBlock, LinearisedSample
from jaxtrack.calibration.sampling import Progress
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_MOST_PARTS = 1000  # layers or modules: the normal equations are dense
_ROUNDS, _SETTLED = 12, 0.5  # the second is the chi-square of a round's step, for each move
_MOST_ROTATION, _MOST_DEPTH = 0.1, 0.1  # the widest priors: in rad, and in pitches
_FEWEST_TRACKS = 10
_MOST_FITTED = 0.1  # of the tracks' degrees of freedom: momenta then read up to 5% high
_KEPT_RESIDUALS, _LISTED = 100_000, 12


class Residuals(NamedTuple):
    """In cm, of hits from the track through all other hits.

    `part` counts active layers or modules. `axis` is 0 for x or across a strip, and 1 for y.
    """

    part: np.ndarray
    axis: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class Alignment:
    """What `calibrate(align=True)` measured. The moves themselves are in its detector.

    Attributes
    ----------
    shift_error : (layers or modules, 3) array
        The standard deviation of `detector.shift`, in cm.
    rotation_error : (layers,) array or None
        That of `detector.rotation`, in degrees. None in a bulk.
    before, after : Residuals
        With the detector as it was given, and as it is now.
    fitted_share : float
        Of the tracks' degrees of freedom, which the alignment has used up.
    converged : bool
        Whether the last round moved nothing by more than its error.
    tracks : int
        How many were used.
    """

    shift_error: np.ndarray
    rotation_error: np.ndarray | None
    before: Residuals
    after: Residuals
    fitted_share: float
    converged: bool
    tracks: int

    def table(self, detector: Detector) -> str:
        """The moves with their errors or, if there are many, the rms of both."""
        names, moves, errors = ["x [um]", "y [um]", "z [um]"], detector.shift, self.shift_error
        moves, errors = 1e4 * moves, 1e4 * errors
        labels = [f"module {number}" for number in detector.modules]
        if self.rotation_error is not None:
            active, names = np.flatnonzero(detector.active), [*names, "rotation [mrad]"]
            labels = [f"z = {z:.5g}" for z in detector.z[active]]
            moves = np.column_stack([moves, 1e3 * np.radians(detector.rotation)])[active]
            errors = np.column_stack([errors, 1e3 * np.radians(self.rotation_error)])[active]
        if len(labels) > _LISTED:
            labels = [f"rms of {len(labels)}"]
            moves, errors = (np.sqrt(np.mean(x**2, 0, keepdims=True)) for x in (moves, errors))
        rows = [["", *names]] + [
            [label, *map(_with_error, own, error)]
            for label, own, error in zip(labels, moves, errors, strict=True)
        ]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        lines = ["".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([f"Alignment from {self.tracks} tracks", *lines])


def _with_error(value: float, error: float) -> str:
    digits = max(1 - int(np.floor(np.log10(error or 10))), 0)
    return f"{value:.{digits}f} +- {error:.{digits}f}"


class Aligner:
    """It keeps the `detector` as aligned so far, and the `result` of the last `settle`."""

    result: Alignment

    def __init__(self, tracks: Tracks, settings: Settings, show: Progress) -> None:
        self.settings, self.show, self.rounds = settings, show, 0
        self.detector = self.given = _movable(settings.detector, tracks)
        self.parts = np.arange(len(self.given.shift))
        self.parts = self.parts if self.given.is_bulk else np.flatnonzero(self.given.active)
        if len(self.parts) > _MOST_PARTS:
            raise InputError(f"Alignment takes up to {_MOST_PARTS} layers or modules at a time.")
        self.moves = np.zeros(len(self.parts) * MOVES)
        self._before: Residuals | None = None

    def settle(self, tracks: Tracks, *, judged: bool) -> None:
        """Unless `judged`, no hit is an outlier: all those of a layer that is far off would be."""
        for _ in range(_ROUNDS):
            self.rounds += 1
            self.show(f"Aligning, round {self.rounds}")
            settings = replace(self.settings, detector=self.detector)
            sample = LinearisedSample(tracks, settings, judged=judged)
            curvature, gradient, seen = self._normal_equations(sample)
            kinds = self._kinds(sample, np.diag(curvature).reshape(-1, MOVES).max(1) > 0)
            found = solve(curvature, curvature @ self.moves - gradient, kinds)
            share = found.fitted / sample.degrees_of_freedom
            _refuse_few(len(sample.tracks), share)
            step, self.moves = found.moves - self.moves, found.moves
            shift, rotation = self._as_stated(self.moves, sample.tracks)
            rotation = None if rotation is None else self.given.rotation + rotation
            self.detector = self.detector.replace(shift=self.given.shift + shift, rotation=rotation)
            self._before = self._before or seen
            converged = bool(step @ curvature @ step < _SETTLED * max(found.fitted, 1))
            errors = self._as_stated(found.errors, sample.tracks)
            self.result = Alignment(
                *errors, self._before, seen, share, converged, len(sample.tracks)
            )
            if converged:
                break

    def _as_stated(self, moves: np.ndarray, tracks: Tracks) -> tuple[np.ndarray, Any]:
        """Shifts and rotations as a `Detector` has them."""
        rows = np.zeros((len(self.given.shift), MOVES))
        rows[self.parts] = moves.reshape(-1, MOVES)
        shift = rows[:, [1, 0, 2] if tracks.axes == "yz" else [0, 1, 2]]
        return shift, None if self.given.is_bulk else np.degrees(rows[:, 3])

    def _kinds(self, sample: LinearisedSample, crossed: np.ndarray) -> list[Kind]:
        """No track sees a move of the whole. Only slopes show a stack's shear and its length."""
        detector, size = self.given, len(self.moves)
        if crossed.sum() < 2:
            raise InputError("No track passes from one module to another, so none can be aligned.")
        x, y, z, turn = np.arange(size).reshape(-1, MOVES)[crossed].T
        whole, both = np.ones((1, len(x))), sample.tracks.views == 2
        across = [x, y] if both else [x]
        if detector.is_bulk:
            return [Kind.of(np.array([*across, z]), whole, size, float(detector.length) / 10)]
        linear = np.vstack([whole, detector.z[self.parts][crossed]])
        fixed = linear if sample.blocks[0].tracks.hits.slopes is None else whole
        return [
            Kind.of(np.array(across), fixed, size, max(float(detector.pitch), 1.0)),
            Kind.of(z[None], fixed, size, _MOST_DEPTH * float(detector.pitch)),
            *[Kind.of(turn[None], whole, size, _MOST_ROTATION)] * both,
        ]

    def _normal_equations(
        self, sample: LinearisedSample
    ) -> tuple[np.ndarray, np.ndarray, Residuals]:
        """The curvature and the gradient of -ln L in all moves, and the present residuals."""
        count, strength = len(self.parts), sample.strength
        if not self.given.is_bulk:
            strength = sample.expected_strength()
        curvature = np.zeros((count, MOVES, count, MOVES))
        stride = len(sample.tracks.points) // _KEPT_RESIDUALS * 2 + 1  # odd, to keep both axes

        def of_block(block: LinearisedBlock) -> Any:
            options, lanes, tracks = block
            real = np.asarray(tracks.real) & (np.arange(lanes.width) < len(lanes.tracks))
            part, own = self._part_of_each_hit(sample, block), lanes.of(strength)
            if self.given.is_bulk:  # a track within one module says nothing
                real &= (part != part[0]).any(0)
            places = part[real], np.flatnonzero(real)
            by_part = csr_array((np.ones(real.sum()), places), (count, real.size))
            score, precision = map(np.asarray, residuals(options, tracks, own))
            gradient = (np.asarray(tracks.response) * score).sum(2).reshape(MOVES, -1)
            for number in np.unique(part[real]):
                rows = curvature_in_moves(options, tracks, own, part == number)
                rows = by_part @ np.asarray(rows).reshape(MOVES**2, -1).T
                with lock:
                    curvature[number] += rows.reshape(count, MOVES, MOVES).swapaxes(0, 1)
            if self.given.is_bulk:  # only hits beside a border show its step
                border = np.pad(np.diff(part, axis=0) != 0, ((1, 1), (0, 0)))
                real &= border[1:] | border[:-1]
            seen = _residuals(tracks, score, precision, part, real)
            return by_part @ gradient.T, *(x[::stride] for x in seen)

        lock, parts = threading.Lock(), []
        for found in sample.map(of_block):
            parts.append(found)
            self.show(f"Aligning, round {self.rounds}", len(parts), len(sample.blocks))
        gradients, *each = zip(*parts, strict=True)
        square = curvature.reshape(len(self.moves), -1)
        seen = Residuals(*map(np.concatenate, each))
        return (square + square.T) / 2, np.sum(gradients, 0).ravel(), seen

    def _part_of_each_hit(self, sample: LinearisedSample, block: LinearisedBlock) -> np.ndarray:
        if not self.given.is_bulk:
            return np.searchsorted(self.parts, np.asarray(block.tracks.hits.layer))
        tracks, order = sample.tracks, np.argsort(self.given.modules)
        first, n = block.lanes.of(tracks.offsets[:-1]), block.lanes.of(tracks.n_hits)
        rows = first + np.minimum(np.arange(block.options.room)[:, None], n - 1)
        own = tracks.hit_columns["module"][rows]
        return order[np.searchsorted(self.given.modules, own, sorter=order)]


def _residuals(
    tracks: Linearised, score: np.ndarray, precision: np.ndarray, part: np.ndarray, real: np.ndarray
) -> Residuals:
    views = tracks.path.rise.shape[1]
    measured = precision[:, :views] > 0
    value = score[:, :views] / np.where(measured, precision[:, :views], 1)
    if tracks.path.coordinates is None:  # from each track's own views to x and y
        value = np.stack([(np.asarray(x) * value).sum(1) for x in tracks.frames.axes[:views]], 1)
    hit, axis, track = np.nonzero(measured & real[:, None])
    return Residuals(part[hit, track], axis, value[hit, axis, track])


def _movable(detector: Detector, tracks: Tracks) -> Detector:
    """With a shift for each layer or module, and a rotation for each layer."""
    if not detector.is_bulk:
        shift = np.zeros((len(detector.z), 3)) if detector.shift is None else detector.shift
        rotation = 0.0 if detector.rotation is None else detector.rotation
        return detector.replace(shift=shift, rotation=rotation)
    if "module" not in tracks.hit_columns:
        raise InputError("Aligning a bulk moves its modules: give each hit's in a column module.")
    known = dict(zip(detector.modules, detector.shift if detector.modules else [], strict=True))
    modules = sorted({*known, *np.unique(tracks.hit_columns["module"]).astype(int).tolist()})
    shift = [known.get(module, np.zeros(3)) for module in modules]
    return detector.replace(modules=modules, shift=np.array(shift))


def _refuse_few(tracks: int, fitted_share: float) -> None:
    if tracks < _FEWEST_TRACKS or fitted_share > _MOST_FITTED:
        needed = max(_FEWEST_TRACKS, int(2 * tracks * fitted_share / _MOST_FITTED))
        raise InputError(
            f"With only {tracks} usable track{'s' * (tracks != 1)}, alignment would take their"
            f" scattering for moves of the detector: give at least {needed}."
        )

"""Totals over a sample, which add up from chunk to chunk, and the warnings that they raise."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtrack.detector.crossing import materials_of
from jaxtrack.fitting.misalignment import kink_regressions, shared_part
from jaxtrack.fitting.result import Columns, key_names
from jaxtrack.measurements.layer_checks import SLOPES_IGNORED, unused_slopes
from jaxtrack.physics.elements import mass_radiation_length
from jaxtrack.physics.models import get_model
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_FEWEST_DEGREES = 40  # a shorter track's own fit takes up too much of its chi-square
_SPACING_TRACKS = 200
_UNITS = {"um": 1e4, "mm": 10, "m": 0.01}  # how much too long a step in each unit seems
_SIGNIFICANT = 5  # standard deviations
_LEAST_PULL = 0.5  # a mean pull that matters, in standard deviations of one track
_WILDEST_PULL = 6  # one wild track must not speak for all
_NEAR_LIMIT = 1.05  # p / p_min within the straggling of the range
_UNLIKELY, _UNLIKELY_PULL = 0.05, 1.96  # a fit probability, and the pull that is as rare
_NOTABLE_SHARE = 0.1
_OTHER_RADIATION_LENGTH = 0.03  # in its log: tables differ by less


@dataclass
class Summary:
    """Sums over tracks, in plain numbers that JSON can hold.

    Attributes:
        chi2, ndf: of the longer tracks.
        log_spacing: ln(step / cm), over `spaced` tracks.
        error_pull, direction_pull: over the `tested` tracks, which have a goodness of fit.
        humps: tested tracks with an unlikely spectrum that no lack of short waves explains.
        at_limit: tested tracks whose momentum is at `p_min`, though they are not said to stop.
        misfits_at_limit: those of these with an unlikely `fit_probability`.
        kinks: in a stack, the `kink_regressions` of one part after another.
        unused_slopes: hits whose slope the fit ignores.
    """

    statuses: Counter[str] = field(default_factory=Counter)
    hits: int = 0
    dropped: int = 0
    stray: int = 0
    chi2: float = 0.0
    ndf: int = 0
    log_spacing: float = 0.0
    spaced: int = 0
    tested: int = 0
    error_pull: float = 0.0
    direction_pull: float = 0.0
    humps: int = 0
    at_limit: int = 0
    misfits_at_limit: int = 0
    kinks: list[list[float]] = field(default_factory=list)
    unused_slopes: int = 0

    @classmethod
    def of(cls, columns: Columns, tracks: Tracks, settings: Settings) -> "Summary":
        others = columns["status"][columns["status"] != "ok"]
        statuses = Counter({"ok": len(tracks) - len(others)}) + Counter(others.tolist())
        long = columns["ndf"] >= _FEWEST_DEGREES
        chi2, ndf = columns["chi2"][long], columns["ndf"][long]
        spacings = _log_spacings(tracks, along_z=not settings.detector.is_bulk)
        return cls(
            statuses,
            len(tracks.points),
            int(columns["n_dropped"].sum()),
            int(columns["n_stray"].sum()),
            float(np.minimum(chi2, 3 * ndf).sum()),  # one wild track must not speak for all
            int(ndf.sum()),
            float(np.sum(spacings)),
            len(spacings),
            **_goodness_totals(columns),
            kinks=kink_regressions(tracks, settings.detector),
            unused_slopes=unused_slopes(tracks, settings.detector),
        )

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(**{name: mine + vars(other)[name] for name, mine in vars(self).items()})

    def warnings(self, settings: Settings) -> list[str]:
        """What is wrong with the sample and how to cure it: the cause first, then its effect."""
        unit = self._wrong_unit(settings)
        cause = (None if unit else self._out_of_place()) or self._cause(settings)
        pile_up = self._pile_up(explained=bool(unit or cause))
        slopes = SLOPES_IGNORED if self.unused_slopes else None
        return [
            text
            for text in (unit, cause, pile_up, slopes, _unused_radiation_length(settings))
            if text
        ]

    def is_biased(self, settings: Settings) -> bool:
        """Whether a warning says that the tracks' momenta are off together."""
        return bool(self._out_of_place() or self._cause(settings))

    def _out_of_place(self) -> str | None:
        if self.statuses["off_plane"] > self.statuses.total() / 2:
            return (
                "Most tracks have a hit on no active layer. If the layers lie a little off the"
                " detector's z, jaxtrack calibrate --align takes their z from the hits."
            )
        if not (share := shared_part(self.kinks)):
            return None
        return (
            f"The tracks have {share:.0%} of their kinks in common, so the layers are not aligned."
            " That reads as scattering, and the momenta will be low. Measure the alignment with"
            " jaxtrack calibrate --align."
        )

    def _wrong_unit(self, settings: Settings) -> str | None:
        if not self.spaced or settings.unordered:
            return None
        spacing, pitch = np.exp(self.log_spacing / self.spaced), float(settings.detector.pitch)
        if not settings.detector.is_bulk:  # layers may come in close pairs
            gaps = np.diff(settings.detector.z[np.flatnonzero(settings.detector.active)])
            pitch = max(pitch, float(np.quantile(gaps, 0.75, method="lower")))
        if 0.1 * float(settings.detector.pitch) < spacing < 5 * pitch:
            return None
        unit = min(_UNITS, key=lambda u: abs(np.log(spacing / pitch / _UNITS[u])))
        return (
            f"Hits are about {spacing:.3g} cm apart, but the detector's pitch is"
            f" {pitch:.3g} cm. If the coordinates are in {unit}, give --units {unit}."
        )

    def _cause(self, settings: Settings) -> str | None:
        """One cause moves several statistics, and their signs tell which it is.

        Reversal raises the chi-square and `direction_pull`, and lowers `error_pull`. A shared error
        raises `direction_pull` too, since a track does not slow down as it would at too low a
        momentum. But only that error puts a hump or an excess of short waves in the spectrum.
        """
        ratio = self.chi2 / max(self.ndf, 1)
        # Cells give less weight to bad stretches, which raise the chi-square but do no harm.
        least = 0.2 if ratio > 1 and self.tested and settings.detector.is_bulk else 0.07
        off = self.ndf > 0 and abs(ratio - 1) > max(least, _SIGNIFICANT * np.sqrt(2 / self.ndf))
        off = off and not (self.tested and _errors_follow_hits(settings))
        high, low = off and ratio > 1, off and ratio < 1
        shared = self._stands_out(self.error_pull) or _too_many(self.humps, self.tested)
        early = self._stands_out(self.direction_pull)
        chi2, cure = f"The chi-square is {ratio:.2f} per degree of freedom", _error_cure(settings)
        if early and not (shared or low) and settings.direction != "auto":
            return (
                "Tracks scatter more at their start, and less at their end, than a particle that"
                f" slows down (mean direction_pull {self.direction_pull / self.tested:+.1f}), so"
                " some or all seem to be reversed. Give --direction auto. If they are not, the"
                " particle loses less energy than stated: check --particle."
            )
        if shared:
            size = "larger" if high else "smaller"
            own = f" {chi2}, so each hit's own error is {size} than stated." if off else ""
            return (
                "The spectrum of the residuals shows an error that neighbouring hits share. It"
                f" reads as scattering, so the momenta will be low.{own} {cure}"
            )
        if high:
            return f"{chi2}, so the hit errors are too small and the momenta will be low. {cure}"
        if low:
            return (
                f"{chi2}, so the hit errors are too large or correlated and the momenta will be"
                f" off. {cure}"
            )
        return None

    def _stands_out(self, pulls: float) -> bool:
        """Whether this sum of pulls is too high, both beyond chance and by enough to matter."""
        return pulls > max(_LEAST_PULL * self.tested, _SIGNIFICANT * np.sqrt(self.tested))

    def _pile_up(self, *, explained: bool) -> str | None:
        """Tracks that stop are at the limit rightly, and then they fit well."""
        many = self.at_limit > _NOTABLE_SHARE * self.tested
        if not (many and _too_many(self.misfits_at_limit, self.at_limit)):
            return None
        check = "If that remains once the cause above is cured, check" if explained else "Check"
        return (
            f"{self.at_limit / self.tested:.0%} of the momenta pile up at p_min, the least that"
            f" reaches the last hit, and {self.misfits_at_limit / self.at_limit:.0%} of those fit"
            " badly. Unless the particles stop there, their narrow intervals are wrong."
            f" {check} the particle and the material."
        )


def _unused_radiation_length(settings: Settings) -> str | None:
    """Changing it is the usual way to vary the scattering, but a model with tails ignores it."""
    if not get_model(settings.model).tails or settings.detector.scattering_scale != 1:
        return None
    for material in materials_of(settings.detector):
        ratio = (
            mass_radiation_length(material.elements) / material.density / material.radiation_length
        )
        if abs(np.log(ratio)) > _OTHER_RADIATION_LENGTH:
            return (
                f"The radiation_length of {material.name} is {1 / ratio:.2f} times that of its"
                f" composition, but {settings.model} scatters by the composition and the density"
                f" alone. To scatter as that length would, remove it and set scattering_scale ="
                f" {np.sqrt(ratio):.3f} in the detector file."
            )
    return None


def _too_many(misfits: int, tracks: int) -> bool:
    """Whether more fits are unlikely than chance gives: significantly, and twice as many."""
    expected = _UNLIKELY * tracks
    return misfits - expected > max(expected, _SIGNIFICANT * np.sqrt(expected + 1))


def _errors_follow_hits(settings: Settings) -> bool:
    """Then tails in the hit errors move the chi-square but not p, and the spectrum is the test."""
    detector, measured = settings.detector, settings.hit_errors == "measured"
    return detector.sigma_spread is not None or (measured and detector.shared_sigma is not None)


def _error_cure(settings: Settings) -> str:
    if settings.hit_errors == "measured":
        return (
            "The errors were measured, and still do not describe these tracks: check the particle,"
            " the material and the reconstruction, and cut on the fit's quality."
        )
    detector = settings.detector
    if detector.sigma_spread is not None or detector.shared_sigma is not None:
        return (
            "The detector's calibrated errors do not describe these tracks: check that they come"
            " from the same reconstruction, and the particle and the material."
        )
    return "Measure the errors with --sigma fit, or with jaxtrack calibrate."


def _goodness_totals(columns: Columns) -> dict[str, Any]:
    """Only a model with tails tests its fits."""
    if "p_min" not in columns or "p_min" in key_names(columns):
        return {}
    tested = np.isfinite(columns["error_pull"] + columns["direction_pull"])
    misfit = tested & (columns["fit_probability"] < _UNLIKELY)
    said_to_stop = np.isfinite(columns.get("p_range", np.nan))
    near = columns["p"] < _NEAR_LIMIT * columns["p_min"]
    at_limit = tested & near & ~said_to_stop
    return {
        name: float(columns[name][tested].clip(-_WILDEST_PULL, _WILDEST_PULL).sum())
        for name in ("error_pull", "direction_pull")
    } | {
        "tested": int(tested.sum()),
        "humps": int((misfit & (columns["error_pull"] > -_UNLIKELY_PULL)).sum()),
        "at_limit": int(at_limit.sum()),
        "misfits_at_limit": int((at_limit & misfit).sum()),
    }


def _log_spacings(tracks: Tracks, *, along_z: bool) -> np.ndarray:
    """Of the median step of a few tracks, from their first hits."""
    long = np.flatnonzero(tracks.n_hits >= 6)
    starts = tracks.offsets[long[:: len(long) // _SPACING_TRACKS + 1]]
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(tracks.points[starts[:, None] + np.arange(6)], axis=1)
        sizes = np.abs(steps[..., 2]) if along_z else np.linalg.norm(steps, axis=2)
    typical = np.sort(sizes, axis=1)[:, 3]
    return np.log(typical[np.isfinite(typical) & (typical > 0)])

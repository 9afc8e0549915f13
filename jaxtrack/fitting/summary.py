"""Totals over a sample, which add up from chunk to chunk, and the warnings that they raise."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtrack.detector.crossing import materials_of
from jaxtrack.fitting.misalignment import kink_regressions, shared_part
from jaxtrack.fitting.result import Columns, key_names
from jaxtrack.inference.preparation import FEWEST_HITS
from jaxtrack.measurements.layer_checks import SLOPES_IGNORED, contrary_slopes, unused_slopes
from jaxtrack.physics.elements import mass_radiation_length
from jaxtrack.physics.models import get_model
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.cleaning import has_errors
from jaxtrack.tracks.container import Tracks, offsets_of
from jaxtrack.tracks.flat_view import flat_views
from jaxtrack.tracks.planes import OWN_GAPS

_FEWEST_DEGREES = 40  # a shorter track's own fit takes up too much of its chi-square
_FEWEST_TESTED = 6  # hits, below which a track's pulls are far from Gaussian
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
        log_chi2: the sum of ndf ln(chi2 / ndf) over them, which no limit hides.
        log_spacing: ln(step / cm), over `spaced` tracks.
        error_pull, direction_pull: over the `tested` tracks, which have a goodness of fit.
        humps: tested tracks with an unlikely spectrum that no lack of short waves explains.
        at_limit: tested tracks whose momentum is at `p_min`, though they are not said to stop.
        misfits_at_limit: those of these with an unlikely `fit_probability`.
        kinks: in a stack, the `kink_regressions` of one part after another.
        unused_slopes: hits whose slope the fit ignores.
        trimmed: tracks that have lost another particle's hits at an end.
        flat_x, flat_y, contrary_slopes: tracks, as `flat_views` and `contrary_slopes` find them.
        without_errors: tracks that have too few hits because their own errors are missing.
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
    log_chi2: float = 0.0
    trimmed: int = 0
    said_to_stop: int = 0
    flat_x: int = 0
    flat_y: int = 0
    contrary_slopes: int = 0
    without_errors: int = 0

    @classmethod
    def of(cls, columns: Columns, tracks: Tracks, settings: Settings) -> "Summary":
        others = columns["status"][columns["status"] != "ok"]
        statuses = Counter({"ok": len(tracks) - len(others)}) + Counter(others.tolist())
        long = columns["ndf"] >= _FEWEST_DEGREES
        chi2, ndf = columns["chi2"][long], columns["ndf"][long]
        spacings = _log_spacings(tracks, along_z=not settings.detector.is_bulk)
        if settings.unordered:
            spacings = _log_spacings_in_order(columns)
        flat_x, flat_y = flat_views(tracks).sum(0).tolist()
        stops = settings.stops(tracks)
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
            log_chi2=float(ndf @ np.log(chi2 / ndf + 1e-3)),
            trimmed=0
            if "n_joined" in key_names(columns)
            else int(np.count_nonzero(columns.get("n_joined", 0))),
            said_to_stop=0 if stops is None else int(stops.sum()),
            flat_x=flat_x,
            flat_y=flat_y,
            contrary_slopes=contrary_slopes(tracks, settings.detector),
            without_errors=_without_errors(tracks, columns["status"], settings),
        )

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(**{name: mine + vars(other)[name] for name, mine in vars(self).items()})

    def warnings(self, settings: Settings) -> list[str]:
        """What is wrong with the sample and how to cure it: the cause first, then its effect."""
        misread = self._misread(settings)
        cause = misread or self._out_of_place() or self._cause(settings) or self._not_stopping()
        pile_up = None if misread else self._pile_up(explained=bool(cause))
        slopes = SLOPES_IGNORED if self.unused_slopes else None
        others = slopes, self._lacking_errors(), _unused_radiation_length(settings)
        return [text for text in (cause, pile_up, *others) if text]

    def is_biased(self, settings: Settings) -> bool:
        """Whether a warning says that the tracks' momenta are off together."""
        return bool(self._out_of_place() or self._cause(settings))

    def _misread(self, settings: Settings) -> str | None:
        """Faults of the input, beside which no statistic of the fit means anything."""
        tracks, doubtful = self.statuses.total(), self.statuses["poor_fit"]
        if self.statuses["out_of_order"] > tracks / 2 and not settings.unordered:
            return "Most tracks double back. If their hits are not in order, give --unordered."
        for axis, flat in zip("xy", (self.flat_x, self.flat_y), strict=True):
            if flat > tracks / 2:
                return (
                    f"Every {axis} of most tracks is 0, which reads as no scattering. If {axis} was"
                    f" not measured, give --columns {axis}=none."
                )
        if self.contrary_slopes > tracks / 4 and doubtful > _NOTABLE_SHARE * tracks:
            return (
                "The slopes disagree with the positions. tx must be dx/dz and ty dy/dz, not in"
                " mrad. Correct them, or leave them out with --columns tx=none,ty=none."
            )
        return self._wrong_unit(settings)

    def _lacking_errors(self) -> str | None:
        if not (count := self.without_errors):
            return None
        return (
            f"{count:,} {'track is' if count == 1 else 'tracks are'} too_few_hits because the hits'"
            " own errors are empty, zero or negative. Fill in the sigma columns, or give one error"
            " for all hits with --sigma."
        )

    def _not_stopping(self) -> str | None:
        refuted = self.statuses["does_not_stop"]
        if refuted <= max(_NOTABLE_SHARE * self.said_to_stop, _SIGNIFICANT):
            return None
        share = refuted / max(self.said_to_stop, refuted)
        return (
            f"{share:.0%} of the tracks that are said to stop do not. Others may have been cut"
            " short too, and their range reads low. Check which tracks --stopping or its column"
            " names, and the particle."
        )

    def _out_of_place(self) -> str | None:
        if self.statuses["off_plane"] > self.statuses.total() / 2:
            return (
                "Most tracks have a hit on no active layer. If the layers lie a little off the"
                " detector's z, jaxtrack calibrate --align takes their z from the hits."
                f" {OWN_GAPS}"
            )
        if not (share := shared_part(self.kinks)):
            return None
        return (
            f"The tracks have {share:.0%} of their kinks in common, so the layers are not aligned."
            " That reads as scattering, and the momenta will be low. Measure the alignment with"
            " jaxtrack calibrate --align."
        )

    def _wrong_unit(self, settings: Settings) -> str | None:
        if not self.spaced:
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
        least = (0.2 if ratio > 1 else 0.12) if self.tested and settings.detector.is_bulk else 0.07
        off = self.ndf > 0 and abs(ratio - 1) > max(least, _SIGNIFICANT * np.sqrt(2 / self.ndf))
        off = off and not (self.tested and _errors_follow_hits(settings))
        high, low = off and ratio > 1, off and ratio < 1
        rough = self._stands_out(self.error_pull)  # which each hit's own error explains if high
        shared = (rough or _too_many(self.humps, self.tested)) and not (rough and high)
        early = self._stands_out(self.direction_pull)
        usual, cure = np.exp(self.log_chi2 / max(self.ndf, 1)), _error_cure(settings)
        chi2 = f"The chi-square is about {usual:.2f} per degree of freedom"
        if early and not (shared or rough or low) and settings.direction != "auto":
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
            return f"{chi2}, so the hit errors are too small and the momenta will be off. {cure}"
        if low:
            return (
                f"{chi2}, so the hit errors are too large, correlated or smoothed away, and the"
                f" momenta will be off. {cure}"
            )
        if self._stands_out(-self.direction_pull) and len(settings.particles) == 1:
            return (
                f"Tracks slow down faster than a {settings.particles[0]} of their momentum would"
                f" (mean direction_pull {self.direction_pull / self.tested:+.1f}). If they are"
                " heavier, their momenta read low: check --particle."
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


def _without_errors(tracks: Tracks, status: np.ndarray, settings: Settings) -> int:
    if tracks.sigma is None or settings.hit_errors != "given":
        return 0
    lost = tracks.take(status == "too_few_hits")
    strips = lost.views == 2 and bool(settings.detector.strips)
    placed = np.isfinite(lost.points[:, 2])
    usable = placed & has_errors(lost, strips=strips)
    had, left = (np.diff(offsets_of(hits)[lost.offsets]) for hits in (placed, usable))
    return int(((had >= FEWEST_HITS) & (left < had)).sum())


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
    tested &= columns["n_hits"] >= _FEWEST_TESTED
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


def _log_spacings_in_order(columns: Columns) -> np.ndarray:
    """Of ordered clouds. Voxels are closer along a track than their pitch, and slices further."""
    long = np.isfinite(columns["length"]) & (columns["n_hits"] >= 6)
    points, length = (columns["n_hits"] + columns["n_stray"])[long], columns["length"][long]
    return np.log(length / np.sqrt(points * (points + columns["n_dropped"][long]).astype(float)))

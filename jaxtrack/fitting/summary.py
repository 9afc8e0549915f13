"""Totals over a sample, which add up from chunk to chunk, and the warnings that they raise."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from jaxtrack.fitting.result import Columns
from jaxtrack.fitting.settings import Settings
from jaxtrack.tracks.container import Tracks

_FEWEST_DEGREES = 40  # a shorter track's own fit takes up too much of its chi-square
_SPACING_TRACKS = 200
_UNITS = {"um": 1e4, "mm": 10, "m": 0.01}  # how much too long a step in each unit seems


@dataclass
class Summary:
    """`chi2` and `ndf` are of the longer tracks. `log_spacing` sums ln(step / cm) over `spaced`."""

    statuses: Counter[str] = field(default_factory=Counter)
    hits: int = 0
    dropped: int = 0
    stray: int = 0
    chi2: float = 0.0
    ndf: int = 0
    log_spacing: float = 0.0
    spaced: int = 0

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
        )

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(**{name: mine + vars(other)[name] for name, mine in vars(self).items()})

    def warnings(self, settings: Settings) -> list[str]:
        """Warnings that the unit of length or the hit error is wrong."""
        found = []
        pitch = float(settings.detector.pitch)
        if self.spaced and not settings.unordered:
            spacing = np.exp(self.log_spacing / self.spaced)
            if not 0.1 < spacing / pitch < 5:
                unit = min(_UNITS, key=lambda u: abs(np.log(spacing / pitch / _UNITS[u])))
                found.append(
                    f"Hits are about {spacing:.3g} cm apart, but the detector's pitch is"
                    f" {pitch:.3g} cm. If the coordinates are in {unit}, give --units {unit}."
                )
        ratio = self.chi2 / max(self.ndf, 1)
        if self.ndf and abs(ratio - 1) > max(0.07, 5 * np.sqrt(2 / self.ndf)):
            size, effect = ("small", "low") if ratio > 1 else ("large or correlated", "off")
            found.append(
                f"The chi-square is {ratio:.2f} per degree of freedom, so the hit errors are too"
                f" {size} and the momenta will be {effect}. Measure them with --sigma fit, or with"
                " jaxtrack calibrate."
            )
        return found


def _log_spacings(tracks: Tracks, *, along_z: bool) -> np.ndarray:
    """Of the median step of a few tracks, from their first hits."""
    long = np.flatnonzero(tracks.n_hits >= 6)
    starts = tracks.offsets[long[:: len(long) // _SPACING_TRACKS + 1]]
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(tracks.points[starts[:, None] + np.arange(6)], axis=1)
        sizes = np.abs(steps[..., 2]) if along_z else np.linalg.norm(steps, axis=2)
    typical = np.sort(sizes, axis=1)[:, 3]
    return np.log(typical[np.isfinite(typical) & (typical > 0)])

"""The result of a design."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxtrack.design.performance import Performance, Sample
from jaxtrack.design.spec import Spec
from jaxtrack.detector.geometry import Detector

_ALIKE = 1e-3  # starts that end this close have found the same optimum
_BUDGET_UNITS = {"length": " [cm]", "least_gap": " [cm]", "material": " [X0]", "mass": " [g/cm2]"}
_ADVICE = {
    "out of steps": "the search ran out of steps. Raise steps",
    "stalled": "no step leads downhill, but a slope is left. The objective may not be smooth",
}


@dataclass(frozen=True, eq=False, repr=False)
class Candidate:
    """One detector, and how it does.

    Attributes
    ----------
    detector : Detector
        With the free parameters at these values.
    objective : float
        What is minimised.
    performance : Performance
        Its resolutions.
    parameters : dict of array
        The free ones, in cm, degrees or bar.
    spending : dict of float
        Its length and least gap in cm, its material in radiation lengths, its mass in g/cm², and
        its cost.
    """

    detector: Detector
    objective: float
    performance: Performance
    parameters: dict[str, np.ndarray]
    spending: dict[str, float]
    tracks: Sample

    def __repr__(self) -> str:
        return f"Candidate(objective={self.objective:.5g}, {self.performance})"


class Search(NamedTuple):
    """One start: its number of layers, the objective after each step, and how it ended."""

    layers: int
    history: np.ndarray
    outcome: str

    def __str__(self) -> str:
        layers = f"{self.layers} layers: " if self.layers else ""
        course = f"{self.history[0]:.5g} to {self.history[-1]:.5g}"
        return f"{layers}{course} in {len(self.history) - 1} steps, {self.outcome}"


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """What `optimise` found. Print it for a report.

    Attributes
    ----------
    spec : Spec
        The problem.
    start, best : Candidate
        The detector as given, and the best one found.
    gain : float
        The objective at the start over that at the best.
    converged : bool
        Whether the best search ended at an optimum.
    verdict : str
        That in words, with how many starts agree.
    searches, winner : Search
        Every start, and the one that found `best`.
    sensitivity : dict of array
        At `best`, the objective's derivative in each free parameter, per cm, degree or bar.
    tradeoff : tuple of Candidate
        If asked for, designs from the best for momentum to the best for angle.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> free = {"sigma": [0.0035, 0.01]}
    >>> spec = jt.design.Spec(detector="silicon", momentum=100, model="paper", free=free, starts=1)
    >>> design = jt.design.optimise(spec)
    >>> design.converged, design.gain > 1
    (True, True)
    """

    spec: Spec
    start: Candidate
    best: Candidate
    searches: tuple[Search, ...]
    winner: Search
    sensitivity: dict[str, np.ndarray]
    tradeoff: tuple[Candidate, ...]

    @property
    def converged(self) -> bool:
        return self.winner.outcome == "converged"

    @property
    def gain(self) -> float:
        """The objective at the start over that at the best. NaN unless both are positive."""
        positive = self.start.objective > 0 and self.best.objective > 0
        return self.start.objective / self.best.objective if positive else np.nan

    @property
    def verdict(self) -> str:
        if not self.converged:
            return f"Not converged: {_ADVICE[self.winner.outcome]}. All constraints hold."
        ends = np.array([s.history[-1] for s in self.searches if s.layers == self.winner.layers])
        alike = np.isclose(ends, self.winner.history[-1], rtol=_ALIKE, atol=0).sum()
        advice = " More starts may find a better one." if alike == 1 else ""
        return f"Converged: {alike} of {len(ends)} starts reach this optimum to 0.1%.{advice}"

    def __repr__(self) -> str:
        start, best = map(self._figures, (self.start, self.best))
        rows = [("", "start", "best"), *((name, start[name], best[name]) for name in start)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"{a:{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}" for a, b, c in rows]
        if np.isfinite(self.gain):
            lines.append(f"Predicted gain: {self.gain:.3f}")
        if self.best.objective > self.start.objective + 1e-6 * abs(self.start.objective):
            lines.append("The start does better only because it breaks a limit or a constraint.")
        return "\n".join([*lines, self.verdict])

    def _figures(self, layout: Candidate) -> dict[str, str]:
        figures = {"objective": f"{layout.objective:.5g}"}
        figures |= resolutions(layout.performance, self.spec.photons)
        figures["efficiency"] = f"{layout.performance.efficiency:.3g}"
        figures["hits"] = str(layout.detector.n_hits)
        materials = np.array([material.name for material in layout.detector.materials])
        for name, values in layout.parameters.items():
            values = values[list(layout.detector.strips)] if name == "stereo" else values
            if name == "thickness" and len(set(materials)) > 1:
                figures |= {f"{x} [cm]": _values(values[materials == x]) for x in materials}
            else:
                figures[f"{name} [{unit_of(name)}]"] = _values(values)
        for name, spent in layout.spending.items():
            figures[name + _BUDGET_UNITS.get(name, "")] = f"{round(spent, 9):.6g}"
        return figures


def unit_of(parameter: str) -> str:
    return {"pressure": "bar", "stereo": "degree"}.get(parameter, "cm")


def resolutions(performance: Performance, photons: bool) -> dict[str, str]:
    """By the names that a report gives them."""
    names = ("sigma_E / E", "68% radius [mrad]") if photons else ("sigma_p / p", "angle [mrad]")
    return {names[0]: f"{performance.momentum:.4g}", names[1]: f"{1000 * performance.angle:.4g}"}


def _values(values: np.ndarray) -> str:
    """A few different ones in their order, or the range of many."""
    each = list(dict.fromkeys(f"{round(float(x), 9):.4g}" for x in values.ravel()))
    return ", ".join(each) if len(each) < 4 else f"{min(each, key=float)} to {max(each, key=float)}"

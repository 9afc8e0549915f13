"""What all tracks of a fit share: the choices fixed at compilation, and the numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.measurements.hits import Hits
from jaxtrack.measurements.path import Path, trace
from jaxtrack.measurements.rows import Rows
from jaxtrack.measurements.unroll import Unrolled
from jaxtrack.numerics import row
from jaxtrack.physics.checks import is_traced
from jaxtrack.physics.materials import Material
from jaxtrack.physics.models import Model
from jaxtrack.physics.slowing import Tables
from jaxtrack.precision import as_precision

T = TypeVar("T")
# The log of a prior density, as a JAX function of the momentum at the first hit.
Prior = Callable[[Array], Array]


@dataclass(frozen=True)
class Options:
    """All that is fixed when the estimator is compiled. See `jaxtrack.fit` for most of it.

    Attributes:
        room: the most points that a track may have: cells under `bunching`, and otherwise hits.
        correlated: whether the errors of those points correlate from one to the next.
        isotropic: whether they are the same all round, so that the views share a covariance.
        coupled: whether strips or long pixels make the filter follow both views together.
        whole: leave out no end of a track, and mend none that doubles back.
        with_range: whether any track may be said to stop.
        both_directions: whether each particle has two hypotheses, forward and then backward.
        beam: whether to give each track's curve too, as `beam_curves` does.
        differentiable: converge to rounding, and let no loop's length depend on the tracks.
        derivatives: the first of those alone, which is enough for forward mode.
    """

    model: Model
    views: int
    materials: tuple[Material, ...]
    is_bulk: bool = True
    room: int = 0
    correlated: bool = False
    isotropic: bool = False
    coupled: bool = False
    paraxial: bool = False
    bunching: bool = False
    whole: bool = False
    with_range: bool = False
    both_directions: bool = False
    beam: bool = False
    prior: Prior | None = None
    precision: str = "float64"
    differentiable: bool = False
    derivatives: bool = False

    @classmethod
    def of(
        cls, detector: Detector, model: Model, views: int, precision: str = "float64"
    ) -> "Options":
        """What follows from a detector whose numbers may be traced."""
        coupled = views == 2 and detector.couples_views
        if coupled and detector.strips and precision != "float64":
            raise InputError("Strips need precision='float64'.")
        kind = cls(model, views, materials_of(detector), detector.is_bulk, precision=precision)
        return replace(kind, correlated=not coupled and is_correlated(detector), coupled=coupled)

    def rounded(self, arrays: T) -> T:
        """For the passes that are repeated. The rest stays in float64, so that a long track far
        from the origin is exact, and both precisions leave out the same hits."""
        return as_precision(arrays, self.precision)

    def ample(self, arrays: T) -> T:
        """For the bank of filters, and what only judges a fit: float32, where that is safe."""
        exact = self.differentiable or self.derivatives or self.coupled
        return as_precision(arrays, self.precision if exact else "float32")

    def trace(self, hits: Rows[Hits], detector: Detector) -> tuple[Path, Unrolled]:
        """Unroll prepared hits, and add the matter that they cross."""
        geometry = {"correlated": self.correlated, "paraxial": self.paraxial}
        return trace(hits, detector, self.views, thin=self.model.thin_scatterers, **geometry)


def is_correlated(detector: Detector) -> bool:
    """Whether its hit errors may correlate. A traced correlation may be anything."""
    return is_traced(detector.correlation) or bool(np.asarray(detector.correlation) != 0)


def can_bunch(detector: Detector, model: Model) -> bool:
    """The Gaussian models are exact: they fit every hit."""
    return detector.is_bulk and model.tails is not None


class Hypothesis(NamedTuple):
    """What the particle was, and whether it ran from the last hit to the first."""

    tables: Tables
    backward: Any


class Setup(NamedTuple):
    """The numbers of a fit. The arrays of `hypotheses` have a row for each hypothesis."""

    detector: Detector
    hypotheses: Hypothesis

    @classmethod
    def of(cls, detector: Detector, hypotheses: list[Hypothesis]) -> "Setup":
        return cls(detector, jax.tree.map(lambda *each: np.stack(each), *hypotheses))

    def for_each_hypothesis(self, function: Callable[..., T], *rows: Any) -> T:
        """Stack `function(hypothesis, *its own row of the other arguments)`."""
        arguments = self.hypotheses, *rows
        if len(self.hypotheses.backward) == 1:
            return jax.tree.map(lambda x: x[None], function(*row(arguments, 0)))
        return jax.lax.map(lambda own: function(*own), arguments)

"""Track momentum from multiple scattering. Lengths are in cm and momenta in MeV/c."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxtrack._version import __version__

# Each public name and its module. They load on first use, so that `jaxtrack --help` needs no JAX.
_PUBLIC = {
    "Detector": "detector.geometry",
    "Material": "physics.materials",
    "get_detector": "detector.presets",
    "Fit": "fitting.result",
    "fit": "fitting.fit",
    "calibrate": "calibration.calibrate",
    "validate": "analysis.validation",
    "spectrum": "analysis.spectrum",
    "export": "exporting.library",
    "examine": "fitting.examine",
    "estimate_momentum": "inference.single_track",
    "log_likelihood": "inference.single_track",
    "log_marginal_likelihood": "inference.single_track",
    "InputError": "errors",
    "InputWarning": "errors",
    "Tracks": "tracks.container",
    "simulate": "simulation.run",
    "simulate_hits": "simulation.traceable",
    "read": "io",
    "enable_cache": "runtime.cache",
}
_SUBPACKAGES = ("theory", "design", "plot")
__all__ = ["__version__", *_PUBLIC, *_SUBPACKAGES]

if TYPE_CHECKING:  # what editors and type checkers see instead
    from jaxtrack import design as design
    from jaxtrack import plot as plot
    from jaxtrack import theory as theory
    from jaxtrack.analysis.spectrum import spectrum as spectrum
    from jaxtrack.analysis.validation import validate as validate
    from jaxtrack.calibration.calibrate import calibrate as calibrate
    from jaxtrack.detector.geometry import Detector as Detector
    from jaxtrack.detector.presets import get_detector as get_detector
    from jaxtrack.errors import InputError as InputError
    from jaxtrack.errors import InputWarning as InputWarning
    from jaxtrack.exporting.library import export as export
    from jaxtrack.fitting.examine import examine as examine
    from jaxtrack.fitting.fit import fit as fit
    from jaxtrack.fitting.result import Fit as Fit
    from jaxtrack.inference.single_track import estimate_momentum as estimate_momentum
    from jaxtrack.inference.single_track import log_likelihood as log_likelihood
    from jaxtrack.inference.single_track import log_marginal_likelihood as log_marginal_likelihood
    from jaxtrack.io import read as read
    from jaxtrack.physics.materials import Material as Material
    from jaxtrack.runtime.cache import enable_cache as enable_cache
    from jaxtrack.simulation.run import simulate as simulate
    from jaxtrack.simulation.traceable import simulate_hits as simulate_hits
    from jaxtrack.tracks.container import Tracks as Tracks
else:

    def __getattr__(name: str) -> Any:
        if name in _SUBPACKAGES:
            return import_module(f"jaxtrack.{name}")
        if name not in _PUBLIC:
            raise AttributeError(f"module 'jaxtrack' has no attribute {name!r}")
        return getattr(import_module(f"jaxtrack.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

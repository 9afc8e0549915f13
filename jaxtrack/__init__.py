"""Track momentum from multiple scattering. Lengths are in cm and momenta in MeV/c."""

from importlib import import_module
from typing import Any

from jaxtrack._version import __version__

# Each public name and its module. They load on first use, so that `jaxtrack --help` needs no JAX.
_PUBLIC = {
    "Detector": "detector.geometry",
    "Material": "physics.materials",
    "get_detector": "detector.presets",
    "Fit": "fitting.result",
    "fit": "fitting.fit",
    "calibrate": "fitting.calibration",
    "examine": "fitting.examine",
    "estimate_momentum": "inference.single_track",
    "log_likelihood": "inference.single_track",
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


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"jaxtrack.{name}")
    if name not in _PUBLIC:
        raise AttributeError(f"module 'jaxtrack' has no attribute {name!r}")
    return getattr(import_module(f"jaxtrack.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

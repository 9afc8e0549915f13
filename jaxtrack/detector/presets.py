"""Detectors to start from, and finding one by name.

`gas`, `lar` and `silicon` are those of Frosini and Bernard, NIM A 867 (2017) 182.
"""

import os
from dataclasses import replace
from pathlib import Path

from jaxtrack.detector.file import detector_from_table, read_detector
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError, unknown
from jaxtrack.physics.materials import MATERIALS

DetectorLike = str | os.PathLike[str] | Detector  # a preset's name, a TOML file, or a detector


def _gas() -> Detector:
    argon = MATERIALS["argon_gas"].at_density(8.31e-3)
    argon = replace(argon, radiation_length=2351.0, pressure=5.0)
    return Detector.bulk(argon, sigma=0.1, pitch=0.1, length=30, name="gas", particle="electron")


def _lar() -> Detector:
    argon = replace(MATERIALS["liquid_argon"], radiation_length=14.0)
    return Detector.bulk(argon, sigma=0.1, pitch=0.3, length=1000, name="lar", particle="muon")


def _silicon() -> Detector:
    return Detector.uniform_stack(
        planes=56,
        pitch=1,
        thickness=0.05,
        material=replace(MATERIALS["silicon"], radiation_length=9.4),
        sigma=0.007,
        name="silicon",
        particle="electron",
    )


def _strips() -> Detector:
    """Like the thin converters of a gamma-ray telescope, with strips 228 um wide."""
    tray = [
        {"z": 0, "material": "tungsten", "thickness": 0.01, "active": False},
        {"z": 0.1, "material": "silicon", "thickness": 0.04, "measures": "x"},
        {"z": 0.3, "material": "silicon", "thickness": 0.04, "measures": "y"},
    ]
    layers = [{"repeat": 18, "pitch": 3.2, "layers": tray}]
    return detector_from_table(
        {"name": "strips", "particle": "electron", "sigma": 0.0066, "layers": layers}
    )


def _emulsion() -> Detector:
    """Films between plates of lead. A film is a plastic base with emulsion on both faces."""
    cell = [
        {"z": 0, "material": "emulsion", "thickness": 0.0044, "active": False},
        {"z": 0.0044, "material": "scintillator", "thickness": 0.0205},
        {"z": 0.0249, "material": "emulsion", "thickness": 0.0044, "active": False},
        {"z": 0.03, "material": "lead", "thickness": 0.1, "active": False},
    ]
    errors = {"sigma": 0.001, "sigma_slope": 0.0021, "slope_growth": [0.0093, 0]}
    layers = [{"repeat": 56, "pitch": 0.13, "layers": cell}]
    return detector_from_table({"name": "emulsion", "floating": True, "layers": layers} | errors)


PRESETS = {"gas": _gas, "lar": _lar, "silicon": _silicon, "strips": _strips, "emulsion": _emulsion}


def get_detector(detector: DetectorLike) -> Detector:
    """The preset of this name, or the detector in this TOML file.

    Parameters
    ----------
    detector : str, path or Detector
        "gas", "lar", "silicon", "strips", "emulsion", or a file. A `Detector` comes back as it is.

    Returns
    -------
    Detector
        With its lengths in cm.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> silicon = jt.get_detector("silicon")
    >>> silicon.n_hits, float(silicon.pitch)
    (56, 1.0)
    """
    if isinstance(detector, Detector):
        return detector
    if not isinstance(detector, str | os.PathLike):
        raise InputError(f"A detector is a preset's name, a file or a Detector, not {detector!r}.")
    if isinstance(detector, str) and detector.lower() in PRESETS:
        return PRESETS[detector.lower()]()
    path = Path(detector)
    if not (path.suffix or len(path.parts) > 1 or os.path.isfile(path)):
        raise unknown("detector", str(detector), [*PRESETS, "a .toml file"])
    return read_detector(path)

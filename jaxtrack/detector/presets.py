"""The three detectors of Frosini and Bernard, NIM A 867 (2017) 182, and finding one by name."""

import os
from dataclasses import replace
from pathlib import Path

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


PRESETS = {"gas": _gas, "lar": _lar, "silicon": _silicon}


def get_detector(detector: DetectorLike) -> Detector:
    """The preset of this name (gas, lar or silicon), or the detector in this TOML file."""
    if isinstance(detector, Detector):
        return detector
    if not isinstance(detector, str | os.PathLike):
        raise InputError(f"A detector is a preset's name, a file or a Detector, not {detector!r}.")
    if isinstance(detector, str) and detector.lower() in PRESETS:
        return PRESETS[detector.lower()]()
    path = Path(detector)
    if not (path.suffix or len(path.parts) > 1 or os.path.isfile(path)):
        raise unknown("detector", str(detector), [*PRESETS, "a .toml file"])
    from jaxtrack.detector.file import read_detector

    return read_detector(path)

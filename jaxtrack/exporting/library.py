"""`jaxtrack.export`: the files of a C library."""

import os
import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np

from jaxtrack._version import __version__
from jaxtrack.codegen.formulas import literal
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.detector.readout import LONG_PIXEL
from jaxtrack.errors import InputError
from jaxtrack.exporting.programs import NUMBERS, Programs
from jaxtrack.inference.status import ADVICE, Status
from jaxtrack.io.atomic import atomic_path, check_destination
from jaxtrack.measurements.cells import CELLS
from jaxtrack.physics.particles import PDG_CODES, particle_name
from jaxtrack.runtime.estimating import precise_above
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.cleaning import LARGEST_COORDINATE, MARKERS
from jaxtrack.tracks.flat_view import FEWEST_FLAT_HITS

_FILES = "jaxtrack.h", "jaxtrack.c", "jaxtrack_larsoft.hpp", "CMakeLists.txt", "example.c"
_SIGNATURE = "Written by jaxtrack export"  # in the first line of each
_USUAL_PARTICLES = "muon", "pion", "kaon", "proton"


def export(
    detector: DetectorLike,
    folder: str | os.PathLike[str],
    *,
    particle: str | int | Sequence[str | int] | None = None,
    radiation: bool = True,
) -> list[Path]:
    """Write a detector's default fit as C99, which needs only libm.

    It is translated from the JAX function that `fit` runs. docs/frameworks.md shows the calls.

    Parameters
    ----------
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`, as `calibrate` has measured it.
    folder : str or path
        It is made if need be. Only files of an earlier export are replaced in it.
    particle : str or int, or several, optional
        Those that a call may name. By default muons, pions, kaons, protons and the detector's own.
    radiation : bool
        Whether electrons and muons lose energy by radiation.

    Returns
    -------
    list of Path
        jaxtrack.h, jaxtrack.c, a header for LArSoft's users, a CMake file and an example.

    Examples
    --------
    >>> import tempfile
    >>> import jaxtrack as jt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print([path.name for path in jt.export("silicon", folder, particle="e")[:2]])
    ['jaxtrack.h', 'jaxtrack.c']
    """
    detector = get_detector(detector)
    if particle is None:
        own = particle_name(detector.particle)
        electrons = ("electron", "positron") * (own in ("electron", "positron"))
        particle = own, *_USUAL_PARTICLES, *electrons
    settings = Settings.of(detector, particle=particle, radiation=radiation, device="cpu")
    paths = _free_paths(Path(folder).expanduser())
    programs = Programs.of(settings)
    values = template_values(settings, programs) | {"PROGRAMS": programs.in_c()}
    for path, text in [(path, filled(path.name, values)) for path in paths]:
        with atomic_path(path) as partial:
            partial.write_text(text, encoding="ascii")
    return paths


def _free_paths(folder: Path) -> list[Path]:
    paths = [folder / name for name in _FILES]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in filter(Path.exists, map(check_destination, paths)):
            with path.open("rb") as file:
                if _SIGNATURE.encode() not in file.readline(200):
                    raise InputError(f"{path} is not from an export: choose another folder.")
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder} ({error.strerror}): choose another folder."
        ) from error
    return paths


def filled(template: str, values: dict[str, object]) -> str:
    """@NAME@ stands for a value, and @name.c@ for another template. A value is not read again."""

    def replacement(match: re.Match[str]) -> str:
        return filled(match[1], values) if match[1].endswith(".c") else str(values[match[1]])

    text = files(__package__).joinpath("templates", template).read_text("utf-8")
    return re.sub(r"@([\w.]+)@", replacement, text)


def template_values(settings: Settings, programs: Programs) -> dict[str, object]:
    detector, names = settings.detector, settings.particles
    is_bulk, toml = detector.is_bulk, detector.to_toml().splitlines(keepends=True)
    codes = [
        (sign * PDG_CODES[name], number)
        for number, name in enumerate(names)
        for sign in ((1,) if abs(PDG_CODES[name]) == PDG_CODES["electron"] else (1, -1))
    ]
    advice = {word: text.partition(" If they")[0] for word, text in ADVICE.items()}  # of an option
    return {
        "SIGNATURE": f"{_SIGNATURE}. To change it, export again.",
        "VERSION": _string(__version__),
        "DETECTOR": _string(detector.name),
        "DETECTOR_TOML": " \\\n  ".join(map(_string, toml)),
        "PARTICLES": _string(", ".join(names)),
        "RADIATION": int(settings.radiation),
        "PDG_CODES": ", ".join(f"{{{code}, {number}}}" for code, number in codes),
        "FIRST_PDG": codes[0][0],
        "STATUSES": ",\n  ".join(f"JAXTRACK_{x.name.upper()} = {x.value}" for x in Status),
        "STATUS_NAMES": ", ".join(map(_string, ADVICE)),
        "ADVICE": ",\n  ".join(map(_string, advice.values())),
        "NUMBERS": ",\n  ".join(f"JT_{name.upper()}" for name in NUMBERS),
        "MARKERS": ", ".join(map(literal, MARKERS)),
        "LARGEST_COORDINATE": LARGEST_COORDINATE,
        "FEWEST_FLAT_HITS": FEWEST_FLAT_HITS,
        "IS_BULK": int(is_bulk),
        "HAS_STRIPS": int(bool(detector.strips)),
        "HAS_SLOPES": int(detector.sigma_slope is not None),
        "REFUSES_LONG_PIXELS": int(not is_bulk and not programs.options["roomy"].coupled),
        "LONG_PIXEL": LONG_PIXEL,
        "SIGMA": ", ".join(
            map(literal, np.asarray(detector.sigma if is_bulk else [-1] * 3, float))
        ),
        "MOST_HITS": programs.most_hits,
        "USUAL_HITS": 2 * CELLS if is_bulk else programs.usual_hits,
        "PRECISE_ABOVE": precise_above(detector) if is_bulk else 0,
    }


def _string(text: str) -> str:
    """As a C literal in ASCII. Whatever could end it, or make a trigraph, is escaped."""
    special = {"\n": "\\n", '"': '\\"'}
    each = (chr(byte) for byte in text.encode("utf-8", "replace"))
    escaped = (
        special.get(c) or (c if " " <= c <= "~" and c not in "\\?" else f"\\{ord(c):03o}")
        for c in each
    )
    return f'"{"".join(escaped)}"'

"""Reading a specification from TOML. docs/design.md describes the format."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from jaxtrack.design.spec import Spec
from jaxtrack.detector import file as detector_file
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import PRESETS, get_detector
from jaxtrack.detector.toml_tables import check_format, check_keys, located, read_toml, text
from jaxtrack.errors import InputError

FORMAT = 1
_KEYS = tuple(field.name for field in dataclasses.fields(Spec))


def read_spec(path: str | os.PathLike[str]) -> Spec:
    """Read a design problem from a TOML file.

    Parameters
    ----------
    path : path
        A detector file that it names is looked for beside it.

    Returns
    -------
    Spec
        Checked, and ready for `optimise`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import jaxtrack as jt
    >>> lines = ['detector = "gas"', "momentum = 20", "[free]", "pressure = [1, 20]"]
    >>> _ = Path("spec.toml").write_text("\\n".join(lines))
    >>> jt.design.read_spec("spec.toml").detector.name
    'gas'
    """
    table = read_toml(path)
    with located(path):
        check_format(table, FORMAT)
        if "detector" not in table and table.keys() & {"material", "sigma", "pitch"}:
            raise InputError('This is a detector: name it in a specification, as detector = "...".')
        check_keys(table, required=("detector", "momentum", "free"), optional=(*_KEYS, "format"))
        for heading in ("detector", "free", "tied", "constraints"):
            _refuse_misplaced(table.get(heading), heading)
        given = {key: value for key, value in table.items() if key != "format"}
        given["detector"] = _detector(table["detector"], path)
        return Spec(**given)


def files_of(path: str | os.PathLike[str]) -> list[Path]:
    """The files that `read_spec` reads."""
    named = _detector_file(read_toml(path).get("detector"), path)
    return [Path(path).expanduser(), *([named] if named else [])]


def _detector(entry: Any, path: str | os.PathLike[str]) -> Detector:
    if not isinstance(entry, dict):
        return get_detector(_detector_file(text(entry, "detector"), path) or entry)
    with located("detector"):
        check_format(entry, detector_file.FORMAT)
        return detector_file.detector_from_table({"name": Path(path).stem} | entry)


def _detector_file(entry: Any, path: str | os.PathLike[str]) -> Path | None:
    if not isinstance(entry, str) or entry.lower() in PRESETS:
        return None
    file = Path(path).expanduser().parent / os.path.expanduser(entry)
    return file if file.suffix or os.path.isfile(file) else None


def _refuse_misplaced(table: Any, heading: str) -> None:
    """In TOML, a key that is added at the end of a file falls into the last table."""
    shared = ("particle", "layers") if heading == "detector" else ()
    for key in table if isinstance(table, dict) else ():
        if key in _KEYS and key not in shared:
            raise InputError(f"{key} is not a key of [{heading}]: move it above the first table.")

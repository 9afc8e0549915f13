"""The finished parts of a run, on disk until the result is whole.

The folder holds `jaxtrack-run.json`, which says what is being fitted and how, and a Parquet file
for each finished part. Each of them appears whole or not at all, so a run may end at any moment.
"""

import hashlib
import json
import tomllib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxtrack.detector.file import detector_from_table
from jaxtrack.errors import InputError
from jaxtrack.fitting.summary import Summary
from jaxtrack.io import write_table
from jaxtrack.io.atomic import atomic_path
from jaxtrack.jobs.work import Fitted
from jaxtrack.tables.arrow import as_array

FORMAT_VERSION = 1
_MANIFEST = "jaxtrack-run.json"
_PARTS = "jaxtrack-part-*.parquet"

# Entries of a run's identity. Other versions look them up by these names, so they must stay.
VERSION = "the version of jaxtrack"
HIT_ERRORS = "the option --sigma"
DETECTOR = "the detector or its hit error"
FILE = "the file "  # followed by its path

# The keys of a detector, its layers and its materials that every version since 0.1.0 knows.
_COMMON_DETECTOR_KEYS = frozenset(
    {"name", "particle", "material", "medium", "pressure", "density_scale", "sigma", "correlation"}
    | {"pitch", "length", "planes", "start", "layers", "z", "thickness", "active", "repeat", "gap"}
    | {"base", "elements", "density", "radiation_length", "mean_excitation", "density_effect"}
)


def holds_parts(folder: Path) -> bool:
    return any(folder.glob(_PARTS))


def remove_store(folder: Path) -> None:
    """Delete only what a run puts there."""
    with suppress(OSError):
        for pattern in (_PARTS, ".partial-*", _MANIFEST):
            for path in folder.glob(pattern):
                path.unlink(missing_ok=True)
        folder.rmdir()


class Store:
    """`identity` is all that the rows depend on, under names that a refusal can quote."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.folder = folder
        self._manifest = json.dumps({"format_version": FORMAT_VERSION, "run": identity}, indent=1)
        # In each part's name, so that two runs in one folder can never mix their rows.
        self._digest = hashlib.sha256(self._manifest.encode()).hexdigest()[:16]

    def start(self) -> None:
        """Begin with no finished part."""
        remove_store(self.folder)
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {self.folder} ({error.strerror}): make room, or choose"
                " another output."
            ) from error
        with atomic_path(self.folder / _MANIFEST) as partial:
            partial.write_text(self._manifest, encoding="utf-8")

    def check(self) -> str | None:
        """Refuse to continue any run but the same one, as far as its record can tell.

        Returns:
            None if this version of jaxtrack wrote the folder. Otherwise the one that did, in words
            for a message; its parts cannot be used.
        """
        cure = "or leave out --resume to start again."
        now = json.loads(self._manifest)["run"]
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_bytes())
            if manifest["format_version"] != FORMAT_VERSION:
                return "another version of jaxtrack"
            saved = manifest["run"]
            if saved[VERSION] == now[VERSION]:
                writer, changed = None, [name for name in now if saved.get(name) != now[name]]
            else:
                writer, changed = f"jaxtrack {saved[VERSION]}", _changed_across_versions(saved, now)
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{self.folder / _MANIFEST} is damaged: restore it, {cure}") from error
        if changed:
            raise InputError(
                f"Cannot resume, because {changed[0]} changed since the interrupted run: undo"
                f" that, {cure}"
            )
        return writer

    def save(self, number: int, fitted: Fitted) -> None:
        write_table(self._path(number), fitted.columns, metadata={"summary": vars(fitted.summary)})

    def find(self, number: int) -> Fitted | None:
        """None if the part is not there, or is damaged."""
        try:
            with pq.ParquetFile(self._path(number), page_checksum_verification=True) as file:
                table = file.read()
            totals = json.loads(table.schema.metadata[b"jaxtrack"])["summary"]
            summary = Summary(**totals | {"statuses": Counter(totals["statuses"])})
        except (OSError, pa.ArrowException, ValueError, LookupError, TypeError):
            return None
        return Fitted({name: as_array(table[name]) for name in table.column_names}, summary)

    def load(self, number: int) -> Fitted:
        if (fitted := self.find(number)) is None:
            raise InputError(
                f"A finished part is gone from {self.folder}: check that no other run has the same"
                " output, and run again with --resume."
            )
        return fitted

    def _path(self, number: int) -> Path:
        return self.folder / _PARTS.replace("*", f"{self._digest}-{number}")


def _changed_across_versions(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The entries that the user changed, leaving out those in which two versions may differ."""

    def same(name: str) -> bool:
        if name == DETECTOR:
            return _same_detector(saved[name], now[name], measured=now[HIT_ERRORS] == "measured")
        if name.startswith(FILE):
            # Versions may divide a file differently, so only its size and time count. A file with
            # no parts could not be read, and nothing is known of it.
            before, after = ([part[:2] for part in run[name][:1]] for run in (saved, now))
            return not before or before == after
        return bool(saved[name] == now[name])

    return [name for name in now if name in saved and name != VERSION and not same(name)]


def _same_detector(saved: str, now: str, *, measured: bool) -> bool:
    """Whether two detector files agree in all that every version records, however it is spelt."""
    try:
        first, second = (detector_from_table(_common(tomllib.loads(text))) for text in (saved, now))
    except InputError:
        return True  # Only the other version can read its detector, so no change can be told.
    if measured:
        first, second = (one.with_sigma(1.0).replace(correlation=0.0) for one in (first, second))
    return first == second


def _common(value: Any) -> Any:
    """A parsed detector file, or a part of one, without the keys that later versions added."""
    if isinstance(value, list):
        return [_common(item) for item in value]
    if not isinstance(value, dict):
        return value
    table = {key: _common(item) for key, item in value.items() if key in _COMMON_DETECTOR_KEYS}
    if "materials" in value:
        table["materials"] = {name: _common(item) for name, item in value["materials"].items()}
    return table

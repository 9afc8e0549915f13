"""The finished parts of a run, on disk until the result is whole.

The folder holds `jaxtrack-run.json`, which says what is being fitted and how, and a Parquet file
for each finished part. Each of them appears whole or not at all, so a run may end at any moment.
"""

import hashlib
import json
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxtrack.errors import InputError
from jaxtrack.fitting.summary import Summary
from jaxtrack.io import write_table
from jaxtrack.io.atomic import atomic_path
from jaxtrack.jobs.work import Fitted

FORMAT_VERSION = 1
_MANIFEST = "jaxtrack-run.json"
_PARTS = "jaxtrack-part-*.parquet"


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

    def check(self) -> None:
        """Refuse to continue any run but the same one."""
        cure = "or leave out --resume to start again."
        now = json.loads(self._manifest)["run"]
        try:
            saved = json.loads((self.folder / _MANIFEST).read_bytes())
            known = saved["format_version"] == FORMAT_VERSION
            changed = [name for name in now if saved["run"].get(name) != now[name]] if known else []
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{self.folder / _MANIFEST} is damaged: restore it, {cure}") from error
        if not known:
            raise InputError(f"Another version of jaxtrack wrote {self.folder}: use that, {cure}")
        if changed:
            raise InputError(
                f"Cannot resume, because {changed[0]} changed since the interrupted run: undo"
                f" that, {cure}"
            )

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
        return Fitted({name: table[name].to_numpy() for name in table.column_names}, summary)

    def load(self, number: int) -> Fitted:
        if (fitted := self.find(number)) is None:
            raise InputError(
                f"A finished part is gone from {self.folder}: check that no other run has the same"
                " output, and run again with --resume."
            )
        return fitted

    def _path(self, number: int) -> Path:
        return self.folder / _PARTS.replace("*", f"{self._digest}-{number}")

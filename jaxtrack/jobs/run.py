"""A fit of files, from dividing them to their rows in input order."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from jaxtrack._version import __version__
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.fitting.result import Columns
from jaxtrack.fitting.summary import Summary
from jaxtrack.io import Part
from jaxtrack.io.formats import split_name
from jaxtrack.jobs import store
from jaxtrack.jobs.rows import Header, batches
from jaxtrack.jobs.store import Store, holds_parts, remove_store
from jaxtrack.jobs.work import Fitted, Inputs, Workers, read_part
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks


class Run:
    """Make one, `open` its folder, go through `fit()`, take its `rows()`, and `discard` it.

    Attributes:
        parts: of all files that could be divided, in input order.
        resumed: how many of them an earlier run had finished.
        other_version: the version that began the run, in words, if its parts had to be discarded.
    """

    def __init__(self, inputs: Inputs, workers: Workers) -> None:
        _refuse_repeats(inputs.files)
        self.inputs, self._workers = inputs, workers
        self.parts: list[Part] = []
        self.resumed = 0
        self.other_version: str | None = None
        self._errors: dict[str, InputError] = {}
        self._finished: dict[int, tuple[tuple[str, ...], Summary]] = {}
        for path, plan in zip(inputs.files, workers.plan(inputs), strict=True):
            if isinstance(plan, InputError):
                self._errors[path] = plan
            else:
                self.parts += plan
        if not self.parts:
            raise self._nothing_read()

    def require_every_file(self) -> None:
        """For work that would be wrong without one of them."""
        if self._errors:
            raise InputError("\n".join(map(str, self._errors.values())))

    def sample(self, detector: Detector | None = None) -> Tracks:
        """The first part that can be read."""
        for part in self.parts:
            tracks = read_part(part, False, detector)
            if isinstance(tracks, Tracks):
                return tracks
            self._errors.setdefault(part.path, tracks)
        raise self._nothing_read()

    def open(self, folder: Path, settings: Settings, *, resume: bool) -> None:
        """Keep finished parts in `folder`. With `resume`, those that this version left count."""
        self._settings, self._store = settings, Store(folder, self._identity(settings))
        resuming = resume and holds_parts(folder)
        self.other_version = self._store.check() if resuming else None
        if not resuming or self.other_version is not None:
            self._store.start()
            return
        for number in range(len(self.parts)):
            if fitted := self._store.find(number):
                self._finished[number] = tuple(fitted.columns), fitted.summary
        self.resumed = len(self._finished)

    def fit(self) -> Iterator[tuple[int, Fitted | None]]:
        """Fit the parts that are left, and give the number of each, with None if it failed."""
        left = {n: part for n, part in enumerate(self.parts) if n not in self._finished}
        name_files = len(self.inputs.files) > 1
        with closing(self._workers.fit(left, self._settings, name_files=name_files)) as outcomes:
            for number, outcome in outcomes:
                if isinstance(outcome, InputError):
                    self._errors.setdefault(left[number].path, outcome)
                    yield number, None
                else:
                    self._store.save(number, outcome)
                    self._finished[number] = tuple(outcome.columns), outcome.summary
                    yield number, outcome
        if not self._finished:
            raise self._nothing_read()

    @property
    def finished(self) -> list[int]:
        return sorted(self._finished)

    @property
    def summary(self) -> Summary:
        return sum((self._finished[number][1] for number in self.finished), Summary())

    def columns(self, number: int) -> Columns:
        """Of one finished part."""
        return self._store.load(number).columns

    def rows(self) -> Iterator[Columns]:
        """The result in chunks, in input order, all with the same columns."""
        header = Header(self._finished[number][0] for number in self.finished)
        return batches(header.filled(self.columns(number)) for number in self.finished)

    def failures(self) -> list[str]:
        """What went wrong with each file whose tracks are not all in the result."""
        planned = Counter(part.path for part in self.parts)
        fitted = Counter(self.parts[number].path for number in self._finished)
        messages = []
        for path in self.inputs.files:
            if not fitted[path] and path in self._errors:
                messages.append(str(self._errors[path]))
            elif fitted[path] < planned[path] and path in self._errors:
                share = f"{fitted[path]} of its {planned[path]} parts"
                messages.append(f"{self._errors[path]} The result has only {share}.")
        return messages

    def discard(self) -> None:
        remove_store(self._store.folder)

    def _nothing_read(self) -> InputError:
        return InputError("\n".join(self.failures()))

    def _identity(self, settings: Settings) -> dict[str, Any]:
        """What the rows depend on. Where they are computed is not part of it."""
        files: dict[str, list[Any]] = {path: [] for path in self.inputs.files}
        for part in self.parts:
            files[part.path].append([*part.stamp, part.rows])
        record = settings.record()
        options = {"columns": self.inputs.columns, "units": self.inputs.units} | record
        return {
            store.VERSION: __version__,
            "the list of input files": self.inputs.files,
            store.HIT_ERRORS: options.pop("hit_errors"),
            store.DETECTOR: options.pop("detector"),
            **{f"the option --{name}": value for name, value in options.items()},
            **{store.FILE + path: parts for path, parts in files.items()},
        }


def _refuse_repeats(files: tuple[str, ...]) -> None:
    seen = set()
    for path in files:
        file, table = split_name(path)
        if (place := (os.path.realpath(file), table)) in seen:
            raise InputError(f"The file {path} is given twice: name each once.")
        seen.add(place)

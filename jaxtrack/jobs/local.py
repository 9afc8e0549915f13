"""Working in this process."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from jaxtrack.io import Part
from jaxtrack.io.interleaved import with_own_copies
from jaxtrack.jobs.work import Inputs, Outcomes, Plan, fit_part, plan_file, read_part
from jaxtrack.runtime.settings import Settings


class ThisProcess:
    def plan(self, inputs: Inputs) -> list[Plan]:
        return [plan_file(path, inputs) for path in inputs.files]

    def fit(self, parts: Mapping[int, Part], settings: Settings, *, name_files: bool) -> Outcomes:
        """In order. Each part is read while the one before it is fitted, and no sooner."""
        with with_own_copies(parts) as parts, ThreadPoolExecutor(1) as reader:
            read = partial(read_part, name_file=name_files, detector=settings.detector)
            reads = (reader.submit(read, part) for part in parts.values())
            ahead = next(reads, None)
            for number, part in parts.items():
                assert ahead is not None
                tracks = ahead.result()
                ahead = next(reads, None)
                yield number, fit_part(part, tracks, settings)

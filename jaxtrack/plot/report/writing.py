"""A report on a sample of fitted tracks: one web page that opens offline."""

import os
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.fitting.examine import Examination, examine_with
from jaxtrack.fitting.result import Columns, Fit
from jaxtrack.fitting.summary import Summary
from jaxtrack.io.atomic import atomic_path, check_destination
from jaxtrack.io.source import PathLike
from jaxtrack.plot.report import sections
from jaxtrack.plot.report.page import page
from jaxtrack.plot.report.sample import Sample
from jaxtrack.plot.report.truth import Truth
from jaxtrack.plot.track_ids import keys_of
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.container import Tracks


class Report:
    """`add` each chunk of a result, then `save`. Only `truth` is held in memory in full.

    Args:
        inputs: the names of the files of hits.
        truth: a table of keys and `p` or `p_true`, in place of the tracks' own `p_true`.
    """

    def __init__(
        self, settings: Settings, inputs: Iterable[PathLike], truth: PathLike | None = None
    ) -> None:
        self._settings, self._inputs = settings, [os.fspath(name) for name in inputs]
        self._truth = None if truth is None else Truth(truth)
        self._sample = Sample()
        self.record = settings.record()

    def add(self, columns: Columns, tracks: Tracks | None) -> None:
        """Rows of the result, and their tracks if those are at hand."""
        if self._truth is not None:
            columns = columns | {"p_true": self._truth.of(keys_of(columns))}
        self._sample.add(columns, tracks)

    def save(self, path: PathLike, summary: Summary, inputs: Iterable[PathLike] = ()) -> None:
        """The page appears whole or not at all, and never replaces an input."""
        sample, settings, truth = self._sample, self._settings, self._truth
        protected = [*inputs, *self._inputs, *([truth.path] if truth else [])]
        check_destination(path, protected)
        if truth is not None:
            truth.check(sample.tracks)
        examined = self._examined()
        text = page(
            f"Momenta in {settings.detector.name}",
            sections.overview(sample, summary, settings),
            sections.statuses(sample, summary),
            sections.spectrum(sample),
            sections.accuracy(sample, settings, truth.path if truth else "the column p_true"),
            sections.hit_errors(sample, examined),
            sections.residuals(examined),
            sections.stopping(sample),
            sections.suspects(sample),
            sections.settings_used(self.record, self._inputs),
        )
        with atomic_path(path, protected) as partial:
            partial.write_text(text, encoding="utf-8")

    def _examined(self) -> list[Examination]:
        tracks, examined = self._sample.for_pulls, []
        for track in [] if tracks is None else map(tracks.take, range(len(tracks))):
            with suppress(InputError):  # it has no fit
                examined.append(examine_with(track, self._settings))
        return examined


def write_report(
    path: PathLike, fit: Fit, *, tracks: object = None, truth: PathLike | None = None
) -> None:
    """Write the page of `jaxtrack fit --report`: one HTML file that opens offline.

    Parameters
    ----------
    path : path
        Of the page.
    fit : Fit
        From `jaxtrack.fit`.
    tracks : Tracks, optional
        Those that were fitted, in cm. They add the residuals and a check of the unit.
    truth : path, optional
        A table of the tracks' keys and `p` or `p_true` in MeV/c. By default, the fit's `p_true`.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, tracks=20, seed=1, model="gaussian")
    >>> jt.plot.write_report("report.html", jt.fit(tracks, "silicon", model="gaussian"))
    """
    if not isinstance(fit, Fit):
        raise InputError("A report is made from the result of jaxtrack.fit: give the path first.")
    if "p" not in fit.columns or fit.options.get("beam"):
        raise InputError("A report is on single tracks: give a fit without pairs or beam.")
    given = None if tracks is None else as_tracks(tracks)
    hits = fit.n_hits + fit.n_dropped + fit.n_stray
    if given is not None and not np.array_equal(given.n_hits, hits):
        raise InputError("These are not the tracks that were fitted: give those, or none.")
    settings = _settings_of(fit)
    report = Report(settings, [], truth)
    report.record = fit.options
    report.add(fit.columns, given)
    no_hits = Tracks(np.empty((0, 3)), np.zeros(len(fit) + 1, np.int64))
    report.save(path, Summary.of(fit.columns, no_hits if given is None else given, settings))


def _settings_of(fit: Fit) -> Settings:
    """All but the prior, which a fit does not keep and pulls hardly feel."""
    same = {name: value for name, value in fit.options.items() if name in Settings.__annotations__}
    same |= {"detector": fit.detector, "prior": None}
    return Settings(particles=tuple(fit.options["particle"].split(",")), **same)

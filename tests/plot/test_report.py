import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import jaxtrack as jt
from jaxtrack.fitting.examine import Spectrum
from jaxtrack.fitting.summary import Summary
from jaxtrack.inference.status import ADVICE
from jaxtrack.plot import write_report
from jaxtrack.plot.report import figures, writing
from jaxtrack.plot.report.writing import Report
from jaxtrack.plot.style import SKY
from jaxtrack.runtime.settings import Settings

MARKUP = "<b id=\"x\">$body</b> & 'co'"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(markup)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def read(path):
    return Page(path.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def full(tmp_path_factory, muons, fit, options):
    """A report with every section, made in two chunks, with markup wherever a user's text goes."""
    folder = tmp_path_factory.mktemp("report")
    rows = (f"<i>{n}</i>,{p}" for n, p in enumerate(muons.p_true[:150]))
    (folder / "truth.csv").write_text("\n".join(["track_id,p", *rows]))
    columns = fit.columns | {
        "track_id": np.array([f"<i>{n}</i>" for n in range(len(fit))], object),
        "chi2": fit.chi2 + 200 * (fit.track_id == 90),
        "p_range": fit.p_true,
        "p_scattering": fit.p,
    }
    detector = jt.get_detector("silicon").replace(name=MARKUP)
    settings = Settings.of(**options | {"detector": detector})
    report = Report(settings, [f"{MARKUP}.csv", "bad\udcffname.csv"], truth=folder / "truth.csv")
    for part in (slice(80), slice(80, None)):
        report.add({name: values[part] for name, values in columns.items()}, None)
    report.save(folder / "report.html", Summary.of(columns, muons, settings))
    return folder / "report.html"


def test_the_page_is_small_and_self_contained(full):
    page = read(full)
    assert len(page.links) == 4
    assert all(link.startswith("data:image/png;") for link in page.links)
    assert full.stat().st_size < 500_000


def test_it_tells_the_scores_the_matches_and_the_worst_track(full, fit):
    page = read(full)
    assert "150 of 160 tracks matched" in page.text
    covered = ((fit.p_low <= fit.p_true) & (fit.p_true <= fit.p_high))[:150]
    assert f"{covered.mean():.1%}" in page.texts
    assert f"{np.median((fit.p / fit.p_true)[:150]) - 1:.1%}" in page.texts
    assert re.findall(r"<i>(\d+)</i>", page.text)[0] == "90"
    assert "There are no pulls" in page.text


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_a_browser_draws_the_figures_and_keeps_names_as_text(full, tmp_path):
    quiet = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
        " --disable-component-update --disable-sync --dump-dom --window-size=1000,1000"
    )
    flags = quiet.split()
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'shot.png'}"]
    shown = subprocess.run(
        [CHROMIUM, *flags, full.as_uri()], capture_output=True, check=True, timeout=120
    )
    page = Page(shown.stdout.decode())
    assert not {"b", "i", "script"} & set(page.tags)
    assert {f"{MARKUP}.csv", f"Momenta in {MARKUP}", "<i>90</i>"} <= set(page.texts)
    pixels = imread(tmp_path / "shot.png")[..., :3]
    assert (np.abs(pixels - to_rgb(SKY)).max(-1) < 0.02).mean() > 0.01


def test_a_wrong_hit_error_shows(options, tmp_path, monkeypatch):
    """On tracks too stiff for scattering to hide it."""
    tracks = jt.simulate("silicon", [2e4] * 8, particle="muon", model="gaussian", seed=2)
    with pytest.warns(jt.InputWarning):
        fit = jt.fit(replace(tracks, p_true=None), **options, sigma=0.0055)
    drawn, draw = [], figures.hit_errors
    monkeypatch.setattr(figures, "hit_errors", lambda *a: drawn.append(a[1]) or draw(*a))
    write_report(tmp_path / "report.html", fit, tracks=tracks)
    assert drawn[0].shape == (8 * 56 * 2,)
    assert drawn[0].std() == pytest.approx(0.007 / 0.0055, rel=0.07)
    text = read(tmp_path / "report.html").text
    assert "the hit errors are too small" in text
    assert "Against the truth" not in text


def test_poor_fits_count_and_their_spectra_are_summed(fit, muons, options, tmp_path, monkeypatch):
    spectrum = Spectrum(np.array([90.0, 20, 10, 0, 0]), np.array([30.0, 20, 10, 0, 0]))
    track = replace(jt.examine(muons.take(100), **options), spectrum=spectrum)
    monkeypatch.setattr(writing, "examine_with", lambda *_: track)
    poor = replace(fit, columns=fit.columns | {"status": np.full(len(fit), "poor_fit")})
    write_report(tmp_path / "report.html", poor, tracks=muons)
    page = read(tmp_path / "report.html")
    assert ADVICE["poor_fit"] in page.texts
    assert f"{np.median(fit.p / fit.p_true) - 1:.1%}" in page.texts
    assert "innovations on 40 tracks" in page.text
    other = spectrum._replace(power=np.array([30.0, 60, 30, 0, 0]))
    points = figures.residuals([spectrum, other]).axes[0].containers[0][0]
    np.testing.assert_allclose(points.get_ydata(), 1)


@pytest.mark.parametrize(
    ("hits", "expected"),
    [
        ([], "There were no tracks"),
        ([2, 2], ADVICE["too_few_hits"]),
        ([2, 12], ADVICE["straight"]),
    ],
)
def test_no_track_is_ok(hits, expected, options, tmp_path):
    points = np.concatenate([np.empty(0), *map(np.arange, hits)])[:, None] * [0, 0, 1]
    tracks = jt.Tracks(points, np.cumsum([0, *hits]))
    write_report(tmp_path / "report.html", jt.fit(tracks, **options), tracks=tracks)
    text = read(tmp_path / "report.html").text
    assert expected in text
    assert "No track has a finite momentum" in text


def test_a_refusal_leaves_files_as_they_were(fit, muons, tmp_path):
    truth, path = tmp_path / "truth.csv", tmp_path / "report.html"
    truth.write_text("track_id,p\n999,100\n")
    path.write_text("earlier")
    with pytest.raises(jt.InputError, match="No id in"):
        write_report(path, fit, truth=truth)
    with pytest.raises(jt.InputError, match="would replace the input"):
        write_report(truth, fit, truth=truth)
    with pytest.raises(jt.InputError, match="not the tracks that were fitted"):
        write_report(path, fit, tracks=muons.take(0))
    assert sorted(each.read_text()[:7] for each in tmp_path.iterdir()) == ["earlier", "track_i"]

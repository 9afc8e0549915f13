"""What a report says. A section with nothing to show is empty."""

from typing import Any

import numpy as np

from jaxtrack._version import __version__
from jaxtrack.fitting.examine import Examination
from jaxtrack.fitting.summary import Summary
from jaxtrack.inference.status import ADVICE
from jaxtrack.plot.report import figures
from jaxtrack.plot.report.bound import bound_model
from jaxtrack.plot.report.page import Html, element, image, section, table
from jaxtrack.plot.report.sample import Sample
from jaxtrack.plot.report.truth import score
from jaxtrack.runtime.settings import Settings

_NOTHING = Html()
_MOST_FILES = 10
_WORDS = {
    True: "yes",
    False: "no",
    None: "as the tracks say",
    "given": "the hits' own, or else the detector's",
}


def overview(sample: Sample, summary: Summary, settings: Settings) -> Html:
    text = (
        f"{_count(sample.tracks, 'track')}, fitted as {' or '.join(settings.particles)} with the"
        f" model {settings.model}. Hits: {sample.hits:,} used, {summary.stray:,} left out as"
        f" strays, and {summary.dropped:,} dropped or merged in cleaning."
    )
    if summary.trimmed:
        text += f" Trimmed of another particle: {_count(summary.trimmed, 'track')}."
    if len(sample.rows["p"]) < sample.tracks:
        text += (
            f" Figures and scores are from {len(sample.rows['p']):,} tracks drawn at random;"
            " counts and lists are from all."
        )
    messages = (element("p", message, style="doubt") for message in summary.warnings(settings))
    return element("header", element("p", text), *messages)


def statuses(sample: Sample, summary: Summary) -> Html:
    rows = [
        [
            word,
            f"{number:,}",
            f"{100 * number / summary.statuses.total():.3g}%",
            advice,
            "; ".join(sample.examples.get(word, [])),
        ]
        for word, advice in ADVICE.items()
        if (number := summary.statuses[word])
    ]
    head = ["status", "tracks", "share", "what to do", "first tracks"][: 4 + bool(sample.examples)]
    counts = table(head, [row[: len(head)] for row in rows], numbers=(1, 2))
    return section("Statuses", counts if rows else "There were no tracks to fit.")


def spectrum(sample: Sample) -> Html:
    if not np.isfinite(sample.rows["p"]).any():
        return section("Spectrum", "No track has a finite momentum.")
    return section(
        "Spectrum",
        image(figures.spectrum(sample.rows), "Histograms of momentum and of track length"),
        "Straight tracks have no finite momentum, and are not among the fitted ones. In every"
        " histogram, the outer bins also hold what lies beyond them.",
    )


def accuracy(sample: Sample, settings: Settings, source: str) -> Html:
    rows = figures.select(sample.rows, np.isfinite(sample.rows["p_true"]))
    if not len(rows["p"]):
        return _NOTHING
    bias, width, coverage = (_number(100 * value, ".1f", "%") for value in score(rows))
    return section(
        "Against the truth",
        f"{sample.with_truth:,} of {_count(sample.tracks, 'track')} matched a true momentum in"
        f" {source}.",
        table(["bias", "resolution", "coverage"], [[bias, width, coverage]], numbers=range(3)),
        image(figures.accuracy(rows, settings), "Bias, resolution and coverage against momentum"),
        "With r = fitted p / true p, the bias is the median of r, less 1. The resolution is half"
        " the width of the central 68.27% of r, over its median. Coverage is the share of intervals"
        " that hold the truth. A track with no answer counts as r = infinity and as not covered;"
        " where too many have none, a point is left out.",
        f"The bound is that of Cramér and Rao for the model {bound_model(settings)}, the particle"
        f" {settings.particles[0]} and the detector's hit errors: in each bin, the median over"
        " tracks with the sample's momenta and lengths. It knows no tails, straggling or range, so"
        " it is left out for particles that stop.",
    )


def hit_errors(sample: Sample, examined: list[Examination]) -> Html:
    if not ((sample.rows["ndf"] > 0) & np.isfinite(sample.rows["chi2"])).any():
        return _NOTHING
    pulls = [track.pulls for track in examined]
    of_slopes = [track.slope_pulls for track in examined if track.slope_pulls is not None]
    both = (np.concatenate([np.empty(0), *each], axis=None) for each in (pulls, of_slopes))
    figure = figures.hit_errors(sample.rows, *(x[np.isfinite(x)] for x in both))
    return section(
        "Is the hit error right?",
        image(figure, "Histograms of chi-square and of hit pulls, beside their curves"),
        "If it is, the number in each title is 1. Above 1, the stated error is too small, and the"
        " momenta come out low. Below 1, it is too large, or neighbouring hits share their errors."
        " --sigma fit measures it from the tracks. The chi-square is narrower than its curve where"
        " scattering outweighs the hit error, since fitting p then brings it closer to 1.",
        f"The pulls are those of {_count(len(pulls), 'track')}, without stray hits."
        if pulls
        else "There are no pulls, since the hits were not at hand: they were fitted elsewhere or"
        " earlier. jaxtrack plot shows those of one track.",
    )


def residuals(examined: list[Examination]) -> Html:
    spectra = [t.spectrum for t in examined if t.spectrum is not None and t.spectrum.degrees.any()]
    if not spectra:
        return _NOTHING
    return section(
        "Is it all scattering?",
        image(figures.residuals(spectra), "The spectrum of the residuals, and the expected one"),
        f"These are the filter's normalised innovations on {_count(len(spectra), 'track')}, at the"
        " scales that carry the momentum. A cell is a run of hits that the fit merges because"
        " little scattering shows within it. If the model holds, all wavelengths have the same"
        " power. An excess at short or middle ones is an error that hits share. It reads as"
        " scattering, and the momenta come out low although the chi-square may be 1. A deficit at"
        " short ones comes of a wrong hit error, a wrong particle or reversed tracks.",
    )


def stopping(sample: Sample) -> Html:
    rows = figures.select(sample.rows, sample.rows["p_range"] > 0)
    finite = np.isfinite(rows["p_range"]) & np.isfinite(rows["p_scattering"])
    if not finite.any():
        return _NOTHING
    figure = figures.range_against_scattering(figures.select(rows, finite))
    straight = _count(int((~finite).sum()), "track")
    return section(
        "Range against scattering",
        image(figure, "Momentum from scattering against momentum from range"),
        "For a particle that stops, the two agree, which checks the fit without any truth. Few lie"
        " below the line, since a particle needs that momentum to reach its last hit. Those far"
        " above it left the detector or interacted. If most are off, suspect the particle, the"
        " material or the hit error.",
        "" if finite.all() else f"Not shown: {straight} with no finite momentum from scattering.",
    )


def suspects(sample: Sample) -> Html:
    if not sample.suspects:
        return _NOTHING
    head = ["track", "status", "p [MeV/c]", "hits", "chi2 / ndf", "excess", "strays", "kink [cm]"]
    rows = [
        [
            name,
            status,
            _number(values["p"], ",.0f" if values["p"] >= 100 else ".3g"),
            f"{values['n_hits']:,.0f}",
            f"{values['chi2'] / values['ndf']:.2f}",
            f"{excess:.1f}",
            f"{values['n_stray']:.0f}",
            _number(values["kink_at"], ".1f"),
        ]
        for excess, name, status, values in sample.suspects
    ]
    shown = len(head) - all(np.isnan(each.values["kink_at"]) for each in sample.suspects)
    command = element("code", "jaxtrack plot HITS --detector DETECTOR --track TRACK -o track.png")
    return section(
        "The most suspect tracks",
        "These have the least likely chi-square. Its excess is in standard deviations: chance alone"
        " gives about 3 among a thousand tracks, and 5 among a million.",
        table(head[:shown], [row[:shown] for row in rows], numbers=range(2, shown)),
        element("p", "To look at one: ", command),
    )


def settings_used(record: dict[str, Any], inputs: list[str]) -> Html:
    rows = [["input", name] for name in inputs[:_MOST_FILES]]
    if len(inputs) > _MOST_FILES:
        rows.append(["input", f"and {len(inputs) - _MOST_FILES:,} more"])
    for name, value in record.items():
        if name != "detector":
            rows.append([name.replace("_", " "), _WORDS.get(value, str(value))])
    detector = element("summary", "The detector, as a file"), element("pre", record["detector"])
    rows.append(["jaxtrack", __version__])
    return section("Settings", table([], rows), element("details", *detector))


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def _number(value: float, form: str, unit: str = "") -> str:
    return "none" if np.isnan(value) else f"{value:{form}}{unit}"

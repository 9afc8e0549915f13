"""The figures of a report."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from scipy import stats

from jaxtrack.fitting.examine import Spectrum
from jaxtrack.fitting.result import Columns
from jaxtrack.plot.report.bound import bound_model, median_bounds
from jaxtrack.plot.report.truth import COVERAGE, score
from jaxtrack.plot.residuals import draw_spectrum
from jaxtrack.plot.style import BLUE, GREY, INK, RED, SKY, Figure, label, new_figure
from jaxtrack.runtime.settings import Settings

_WIDTH, _HEIGHT = 9.6, 3.1  # inches
_MOST_POINTS = 3000
_MOST_BINS, _FEWEST_IN_BIN = 8, 40
_RESAMPLES = 50


def spectrum(rows: Columns) -> Figure:
    """Of the finite momenta, of which there must be one, and of the tracks' lengths."""
    figure, (momenta, lengths) = new_figure(1, 2, panel=(_WIDTH / 2, _HEIGHT))
    p, true, length = (_finite(rows[name]) for name in ("p", "p_true", "length"))
    low, high = np.quantile(np.concatenate([p, true]), [0.002, 0.998])
    edges = np.geomspace(low / 1.2, high * 1.2, _bins(p) + 1)
    _histogram(momenta, p, edges, "fitted")
    if len(true):
        momenta.stairs(_counts(true, edges), edges, color=RED, linewidth=1.5, label="true")
    _make_room_for_legend(momenta)
    label(momenta, "p [MeV/c]", "tracks", log="x", title="Momentum at the first hit")
    _histogram(lengths, length, np.linspace(0, 1.1 * np.quantile(length, 0.998), _bins(p) + 1))
    label(lengths, "length [cm]", "tracks", title="Track length")
    return figure


def hit_errors(rows: Columns, pulls: np.ndarray, of_slopes: np.ndarray) -> Figure:
    """The chi-square of the fitted tracks, of which there must be one, and the pulls if any."""
    kinds = [("Hit", "hit coordinates", pulls), ("Slope", "slopes", of_slopes)]
    kinds = [kind for kind in kinds if len(kind[2])]
    columns = 1 + len(kinds)
    figure, panels = new_figure(1, columns, panel=(_WIDTH / columns, _HEIGHT))
    fitted = (rows["ndf"] > 0) & np.isfinite(rows["chi2"])
    ndf = rows["ndf"][fitted]
    ratio = rows["chi2"][fitted] / ndf
    reach = 4 * np.sqrt(2 / np.median(ndf))
    low, high = np.quantile(ratio, [0.02, 0.98])
    edges = np.linspace(max(min(low, 1) - reach, 0), max(high, 1) + reach, 2 * _bins(ratio) + 1)
    _histogram(panels[0], ratio, edges, "fitted")
    some = np.quantile(ndf, (np.arange(50) + 0.5) / 50, method="nearest")[:, None]
    expected = len(ndf) * np.diff(stats.chi2.cdf(edges * some, some).mean(0))
    panels[0].stairs(expected, edges, color=INK, linewidth=1.2, label="if p were known")
    _make_room_for_legend(panels[0])
    title = f"Chi-square: median {np.median(ratio):.2f}"
    label(panels[0], "chi-square per degree of freedom", "tracks", title=title)
    for panel, (name, counted, values) in zip(panels[1:], kinds, strict=True):
        reach = max(5, 4 * values.std())
        edges = np.linspace(-reach, reach, 61)
        _histogram(panel, values, edges, "fitted")
        expected = len(values) * np.diff(stats.norm.cdf(edges))
        panel.stairs(expected, edges, color=INK, linewidth=1.2, label="expected")
        _make_room_for_legend(panel)
        title = f"{name} pulls: standard deviation {values.std():.2f}"
        label(panel, "pull [standard deviations]", counted, title=title)
    return figure


def residuals(spectra: list[Spectrum]) -> Figure:
    """Summed over these tracks."""
    figure, (axes,) = new_figure(panel=(_WIDTH, _HEIGHT))
    draw_spectrum(axes, spectra)
    return figure


def range_against_scattering(rows: Columns) -> Figure:
    """For tracks of which both momenta are finite."""
    figure, (both, ratios) = new_figure(1, 2, panel=(_WIDTH / 2, _HEIGHT))
    by_range, by_scattering = rows["p_range"], rows["p_scattering"]
    shown = slice(None, None, len(by_range) // _MOST_POINTS + 1)
    both.plot(by_range[shown], by_scattering[shown], ".", color=BLUE, markersize=3, alpha=0.6)
    ends = [by_range.min() / 1.1, by_range.max() * 1.1]
    both.plot(ends, ends, color=INK, linewidth=1, label="equal")
    label(both, "p from range [MeV/c]", "p from scattering [MeV/c]", log="xy")
    ratio = by_scattering / by_range
    low, median, high = np.quantile(ratio, [0.02, 0.5, 0.98])
    edges = np.linspace(max(min(low, 1) - 0.1, 0), min(max(high, 1), 3 * median + 1) + 0.1, 41)
    _histogram(ratios, ratio, edges)
    ratios.axvline(1, color=INK, linewidth=1)
    label(ratios, "p from scattering / p from range", "tracks", title=f"Median {median:.3f}")
    return figure


def accuracy(rows: Columns, settings: Settings) -> Figure:
    """For tracks with a true momentum, in bins that hold equally many."""
    figure, (bias, width, coverage) = new_figure(1, 3, panel=(_WIDTH / 3, _HEIGHT), sharex=True)
    bins = momentum_bins(rows)
    p = np.array([np.median(each["p_true"]) for each in bins])
    scores = 100 * np.array([score(each) for each in bins])
    errors = 100 * np.array([_scatter(each) for each in bins])
    for axes, values, error in zip((bias, width, coverage), scores.T, errors.T, strict=True):
        name = "fitted" if axes is width else None
        axes.errorbar(p, values, error, fmt="o", color=BLUE, markersize=4, label=name)
    bound, name = 100 * median_bounds(bins, settings), f"bound, model {bound_model(settings)}"
    if np.isfinite(bound).any():
        width.plot(p, bound, "s-", color=RED, markersize=3, label=name)
    bias.axhline(0, color=GREY, linewidth=1)
    bias.set_xlim(p[0] / 1.5, p[-1] * 1.5)
    width.set_ylim(0, 1.35 * max(width.get_ylim()[1], 1))
    coverage.axhline(100 * COVERAGE, color=INK, linestyle="--", linewidth=1, label="68.27%")
    coverage.set_ylim(-3, 103)
    for axes, name in ((bias, "bias"), (width, "resolution"), (coverage, "coverage")):
        label(axes, "true p [MeV/c]", f"{name} [%]", log="x")
    if 6 < p[-1] / p[0] < 80:  # the usual ticks would collide in panels this narrow
        bias.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    return figure


def momentum_bins(rows: Columns) -> list[Columns]:
    """Rising in true momentum. Tracks of the same momentum share a bin."""
    order = np.argsort(rows["p_true"], kind="stable")
    true = rows["p_true"][order]
    number = int(np.clip(len(true) // _FEWEST_IN_BIN, 1, _MOST_BINS))
    starts = np.unique(np.searchsorted(true, true[np.arange(number) * len(true) // number]))
    return [select(rows, part) for part in np.split(order, starts[1:])]


def select(rows: Columns, which: np.ndarray) -> Columns:
    return {name: values[which] for name, values in rows.items()}


def _scatter(rows: Columns) -> np.ndarray:
    """The statistical error of `score`, by the bootstrap."""
    needed = {name: rows[name] for name in ("p", "p_low", "p_high", "p_true")}
    draws = np.random.default_rng(0).integers(len(rows["p"]), size=(_RESAMPLES, len(rows["p"])))
    scores = np.ma.masked_invalid([score(select(needed, draw)) for draw in draws])
    return scores.std(0).filled(0)


def _histogram(axes: Axes, values: np.ndarray, edges: np.ndarray, name: str = "") -> None:
    axes.stairs(_counts(values, edges), edges, fill=True, color=SKY, label=name)
    axes.locator_params(axis="y", integer=True)


def _make_room_for_legend(axes: Axes) -> None:
    """Above a histogram, as a narrow panel has none beside it."""
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])


def _counts(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """What lies beyond the edges counts in the outer bins, so that nothing is hidden."""
    return np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]


def _bins(values: np.ndarray) -> int:
    return int(np.clip(1.5 * np.sqrt(len(values)), 10, 50))


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]

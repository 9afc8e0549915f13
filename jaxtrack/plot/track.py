"""Pictures of one track, from what `jaxtrack.examine` gives."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxtrack.errors import InputError
from jaxtrack.fitting.examine import Examination
from jaxtrack.plot import style
from jaxtrack.plot.residuals import draw_spectrum
from jaxtrack.plot.style import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY, Figure, label
from jaxtrack.plot.track_ids import keys_of, track_name
from jaxtrack.plot.track_view import (
    from_chord,
    is_reversed,
    place_breaks,
    place_strays,
    pulls_by_view,
    travelled,
)

_VIEWS = ((BLUE, "o", "-"), (RED, "s", "--"))  # told apart without colour too
_ALONG, _ACROSS = "path travelled [cm]", "offset from the chord [mm]"
_BELOW_LEGEND = 0.8  # of a panel's height
_MM, _MRAD = 10, 1000
_CLOSE_HITS = 50
_LONGEST_NAME = 50


def plot_track(track: Examination) -> Figure:
    """Draw the whole path, a close-up, the pulls and the posterior, in one figure.

    Further rows have any measured slopes, and the weights and the spectrum of the residuals.

    Parameters
    ----------
    track : Examination
        From `jaxtrack.examine`.

    Returns
    -------
    matplotlib.figure.Figure
        It does not belong to pyplot.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, model="gaussian")
    >>> track = jt.examine(tracks, "silicon", model="gaussian")
    >>> jt.plot.plot_track(track).savefig("track.png")
    """
    _check(track)
    weighted = track.spectrum is not None or (track.weights != 1).any()
    sloped = track.slopes is not None and bool(np.isfinite(track.slopes).any())
    figure, (whole, posterior, close, pulls, *more) = style.new_figure(
        2 + sloped + int(weighted), 2, panel=(5.2, 3.1), width_ratios=(3, 2)
    )
    start, stop = _close_up(track)
    plot_path(track, ax=whole)
    whole.axvspan(start, stop, ymax=_BELOW_LEGEND, color=GREY, alpha=0.15, linewidth=0, zorder=0)
    _draw_path(close, track, _part(track, (start, stop)), top=1)
    label(close, _ALONG, _ACROSS, title="Close-up of the grey part, with the path's 68% band")
    close.get_legend().remove()  # type: ignore[union-attr]
    plot_posterior(track, ax=posterior)
    plot_pulls(track, ax=pulls)
    if sloped:
        _draw_slopes(more[0], track)
        _draw_pulls(more[1], track, track.slope_pulls, "Pulls of the slopes")
        more = more[2:]
    if weighted:
        plot_weights(track, ax=more[0])
        if track.spectrum is None or not track.spectrum.degrees.any():
            more[1].remove()
        else:
            draw_spectrum(more[1], [track.spectrum])
            title = f"Spectrum of the residuals: fit probability {track.fit.fit_probability[0]:.2g}"
            more[1].set_title(title, loc="left", fontsize="medium")
    figure.suptitle(style.plain(_title(track)))
    return figure


def plot_path(
    track: Examination, *, ax: Axes | None = None, between: tuple[float, float] | None = None
) -> Axes:
    """Draw the hits and the smoothed path with its band, as offsets from the chord in mm.

    Parameters
    ----------
    track : Examination
        From `jaxtrack.examine`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    between : (float, float), optional
        A part of the track, in cm from where the particle starts. It gets a chord of its own.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, model="gaussian")
    >>> track = jt.examine(tracks, "silicon", model="gaussian")
    >>> jt.plot.plot_path(track, between=(10, 30)).get_ylabel()
    'offset from the chord [mm]'
    """
    _check(track)
    part = _part(track, between)
    ax = ax or style.new_figure(panel=(7, 3.4))[1][0]
    _draw_path(ax, track, part, top=_BELOW_LEGEND)
    label(ax, _ALONG, _ACROSS, title="Hits and the smoothed path")
    legend = ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=3)
    for handle in legend.get_lines():
        handle.set_markersize(5)
    return ax


def plot_pulls(track: Examination, *, ax: Axes | None = None) -> Axes:
    """Draw each hit's offset from the smoothed path, over the size that is expected of it.

    Parameters
    ----------
    track : Examination
        From `jaxtrack.examine`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, model="gaussian")
    >>> track = jt.examine(tracks, "silicon", model="gaussian")
    >>> jt.plot.plot_pulls(track).get_ylabel()
    'pull [standard deviations]'
    """
    _check(track)
    ax = ax or style.new_figure()[1][0]
    _draw_pulls(ax, track, pulls_by_view(track), "Pulls")
    return ax


def plot_weights(track: Examination, *, ax: Axes | None = None) -> Axes:
    """Draw each hit's stated variance over the one that the fit gave it. A stray hit has none.

    Parameters
    ----------
    track : Examination
        From `jaxtrack.examine`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, model="gaussian")
    >>> track = jt.examine(tracks, "silicon", model="gaussian")
    >>> jt.plot.plot_weights(track).get_ylabel()
    'weight'
    """
    _check(track)
    ax = ax or style.new_figure()[1][0]
    along, strays = travelled(track), place_strays(track)[1]
    size = 3.5 if len(along) < 150 else 1.8
    ax.plot(along, track.weights, "o", color=BLUE, ms=size, mew=0, label="hit")
    if len(strays):
        ax.plot(strays, 0 * strays, "x", color=INK, label="stray hit")
    _draw_breaks(ax, track, along, top=_BELOW_LEGEND)
    highest = max(track.weights.max(), 1)
    ax.set_ylim(-0.05 * highest, 1.05 * highest / _BELOW_LEGEND)
    label(ax, _ALONG, "weight", title="Weights: 1 is a hit with the stated error")
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=3)
    return ax


def plot_posterior(track: Examination, *, ax: Axes | None = None) -> Axes:
    """Draw the posterior from scattering alone, and the fit's momentum and interval.

    Parameters
    ----------
    track : Examination
        From `jaxtrack.examine`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, model="gaussian")
    >>> track = jt.examine(tracks, "silicon", model="gaussian")
    >>> jt.plot.plot_posterior(track).get_xlabel()
    'p at the first hit [MeV/c]'
    """
    _check(track)
    ax = ax or style.new_figure()[1][0]
    fit, density = track.fit, np.exp(track.log_posterior)
    p, low, high = fit.p[0], fit.p_low[0], fit.p_high[0]
    true = fit.p_true[0] if "p_true" in fit.columns and fit.p_true[0] > 0 else np.nan
    marks = np.array([p, low, high, true, *track.p[density > 0.002]])
    marks = marks[np.isfinite(marks)]
    left, right = marks.min(), min(marks.max(), np.nanmax([30 * low, true, min(2 * p, 1e3 * low)]))
    margin = max(right / left, 1.02) ** 0.06
    left, right = left / margin, right * margin

    name = "68% interval" if np.isfinite(high) else "above the limit"
    top = _BELOW_LEGEND
    ax.axvspan(low, min(high, right), ymax=top, color=SKY, alpha=0.35, linewidth=0, label=name)
    ax.plot(track.p, density, color=BLUE, label="from scattering")
    if np.isfinite(p):
        ax.axvline(p, ymax=top, color=INK, linewidth=1.2, label="fitted")
    if np.isfinite(true):
        ax.axvline(true, ymax=top, color=RED, linestyle="--", label=f"true: {_rounded(true)}")
    ax.set(xlim=(left, right), ylim=(0, 1.05 / top), yticks=[0, 0.5, 1])
    log = "x" if right > 6 * left else ""
    label(
        ax, "p at the first hit [MeV/c]", "posterior / its maximum", log=log, title=_result(track)
    )
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)
    return ax


def _draw_path(ax: Axes, track: Examination, part: slice, *, top: float) -> None:
    """It fills the panel up to the fraction `top` of its height."""
    view = from_chord(track, part)
    size = 3.5 if len(view.along) < 150 else 1.8
    for index, name in enumerate(view.names):
        colour, marker, line = _VIEWS[index]
        hits, path, band = (_MM * x[:, index] for x in (view.hits, view.path, view.band))
        ax.fill_between(view.along, path - band, path + band, color=colour, alpha=0.22, linewidth=0)
        ax.plot(view.along, hits, marker, color=colour, ms=size, mew=0, label=f"hits in {name}")
        ax.plot(view.along, path, line, color=colour if size > 2 else INK, linewidth=1)
    ax.plot([], [], color=INK, linewidth=1, label="smoothed path")
    low, high = ax.get_ylim()
    kinds = (~view.joined, "x", INK, "stray hit"), (view.joined, "+", ORANGE, "left out as joined")
    for own, marker, colour, name in kinds:
        if own.any():  # a far one is drawn at the edge, so that it does not flatten the rest
            room, true = (high - low) / 2, _MM * view.strays[own].ravel()
            offsets = np.clip(true, low - room, high + room)
            along = np.repeat(view.strays_along[own], len(view.names))
            moved = bool((np.abs(offsets - true) > 0).any())
            ax.plot(along, offsets, marker, color=colour, label=name + ", or beyond" * moved)
    kink = _kink(track)
    if view.along.min() <= kink <= view.along.max():
        angle = 1e3 * track.fit.kink_angle[0]
        ax.axvline(kink, ymax=top, color=GREEN, linestyle=":", label=f"kink of {angle:.0f} mrad")
    _draw_breaks(ax, track, view.along, top=top)
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / top)


def _draw_pulls(ax: Axes, track: Examination, pulls: Any, name: str) -> None:
    along = travelled(track)
    ax.axhspan(-1, 1, color=GREY, alpha=0.15, linewidth=0)
    for values, (colour, marker, _) in zip(pulls.T, _VIEWS, strict=False):
        ax.plot(along, values, marker, color=colour, ms=3.5 if len(along) < 150 else 1.8, mew=0)
    reach = max(4, 1.1 * np.nanmax(np.abs(pulls)))
    ax.set_ylim(-reach, reach)
    title = f"{name}: RMS {np.sqrt(np.nanmean(pulls**2)):.2f}, where 1 is expected"
    label(ax, _ALONG, "pull [standard deviations]", title=title)


def _draw_slopes(ax: Axes, track: Examination) -> None:
    assert track.slopes is not None
    along, direction = travelled(track), track.smoothed.direction
    smoothed = direction[:, :2] / direction[:, 2:]
    measured, path = (_MRAD * (x - smoothed.mean(0)) for x in (track.slopes, smoothed))
    axes = np.flatnonzero(np.isfinite(measured).any(0))
    for axis, (colour, marker, line) in zip(axes, _VIEWS, strict=False):
        name = f"t{'xy'[axis]}, mean {smoothed[:, axis].mean():.3f}"
        ax.plot(along, measured[:, axis], marker, color=colour, ms=3.5, mew=0, label=name)
        ax.plot(along, path[:, axis], line, color=colour, linewidth=1)
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / _BELOW_LEGEND)
    label(ax, _ALONG, "slope less its mean [mrad]", title="Measured and smoothed slopes")
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)


def _draw_breaks(ax: Axes, track: Examination, along: np.ndarray, *, top: float) -> None:
    places = place_breaks(track)
    for index, at in enumerate(places[(places >= along.min()) & (places <= along.max())]):
        ax.axvline(at, ymax=top, color=PINK, linestyle="-.", label="_" if index else "break")


def _check(track: object) -> None:
    if not isinstance(track, Examination):
        raise InputError("Give the result of jaxtrack.examine(track, detector) to draw a track.")


def _part(track: Examination, between: tuple[float, float] | None) -> slice:
    if between is None:
        return slice(None)
    along = travelled(track)
    inside = np.flatnonzero((along >= min(between)) & (along <= max(between)))
    if len(inside) < 2:
        raise InputError(
            f"Fewer than two hits lie there: pick a part of 0 to {along.max():.4g} cm."
        )
    return slice(inside[0], inside[-1] + 1)


def _kink(track: Examination) -> float:
    return float(track.fit.columns.get("kink_at", [np.nan])[0])


def _close_up(track: Examination) -> tuple[float, float]:
    """Around the kink, else the first break, else the first stray, else the middle."""
    along = np.sort(travelled(track))
    breaks, strays = np.sort(place_breaks(track)), np.sort(place_strays(track)[1])
    places = np.array([_kink(track), *breaks, *strays, along[-1] / 2])
    size = min(_CLOSE_HITS, max(len(along) // 3, 5), len(along))
    middle = np.searchsorted(along, places[np.isfinite(places)][0])
    first = np.clip(middle - size // 2, 0, len(along) - size)
    return along[first], along[first + size - 1]


def _result(track: Examination) -> str:
    p, low, high = (_rounded(track.fit[name][0]) for name in ("p", "p_low", "p_high"))
    if np.isinf(track.fit.p[0]):
        return f"p > {low} MeV/c"
    interval = f"above {low}" if np.isinf(track.fit.p_high[0]) else f"{low} to {high}"
    return f"p = {p} MeV/c ({interval})"


def _title(track: Examination) -> str:
    fit = track.fit
    particle = fit.particle[0] if "particle" in fit.columns else fit.options["particle"]
    name, detector = (
        _short(text) for text in (track_name(keys_of(fit.columns), 0), fit.detector.name)
    )
    backward = ", reversed" if is_reversed(track) else ""
    return (
        f"Track {name}: {particle} in {detector}, {fit.n_hits[0]} hits over"
        f" {_rounded(fit.length[0])} cm{backward}, status {fit.status[0]}"
    )


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_NAME else f"...{text[-_LONGEST_NAME:]}"


def _rounded(value: float) -> str:
    return f"{value:.0f}" if 100 <= value < 1e7 else f"{value:.3g}"

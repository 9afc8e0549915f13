from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxtrack as jt
from jaxtrack import plot
from jaxtrack.fitting.examine import Spectrum, States
from jaxtrack.plot.style import save
from jaxtrack.plot.track_view import from_chord


@pytest.fixture(scope="module")
def track(muons, options):
    return jt.examine(muons.take(100), **options)


def with_columns(track, **values):
    columns = track.fit.columns | {name: np.array([value]) for name, value in values.items()}
    return replace(track, fit=replace(track.fit, columns=columns))


def line(ax, start):
    (found,) = (each for each in ax.lines if each.get_label().startswith(start))
    return np.asarray(found.get_xydata()).T


def test_hits_are_drawn_at_their_distance_from_the_chord(track):
    ax = Figure().subplots()
    assert plot.plot_path(track, ax=ax) is ax
    (along, x), (_, y) = line(ax, "hits in x"), line(ax, "hits in y")
    start, end = track.smoothed.position[[0, -1]]
    chord = (end - start) / np.linalg.norm(end - start)
    distance = np.linalg.norm(np.cross(track.hits - start, chord), axis=1)
    np.testing.assert_allclose(np.hypot(x, y), 10 * distance, atol=1e-9)
    np.testing.assert_allclose(along, track.distance, atol=0.02)


def test_the_band_is_the_smoothed_error(track):
    expected = np.sqrt(track.smoothed.covariance[:, :, 0, 0])
    np.testing.assert_allclose(from_chord(track).band, expected, rtol=0.01)


def test_a_track_stored_backward_gives_the_same_picture(track, muons, options):
    backward = jt.examine(muons.take(100).reversed(), direction="backward", **options)
    for name in ("hits in x", "hits in y"):
        drawn = [line(plot.plot_path(each), name) for each in (track, backward)]
        np.testing.assert_allclose(*drawn, atol=0.02)
    assert "reversed" in plot.plot_track(backward).get_suptitle()


def test_kinks_and_strays_are_marked_where_they_are(track):
    strays = track.smoothed.position[[20, 30]] + [[0.01, 0, 0], [0, 0, 0]]
    strays[1] += 100 * track.axes[30, 0]
    marked = replace(with_columns(track, kink_at=41.5, kink_angle=0.2), strays=strays)
    whole, _, close, _ = plot.plot_track(marked).axes
    assert line(whole, "kink of 200 mrad")[0, 0] == line(close, "kink")[0, 0] == 41.5
    along, offset = line(whole, "stray hit, or beyond")
    assert along[0] == pytest.approx(track.distance[20], abs=0.05)
    assert offset[0] == pytest.approx(10 * from_chord(track).path[20, 0] + 0.1, abs=0.002)
    assert np.ptp(whole.get_ylim()) < 3 * np.ptp(plot.plot_path(track).get_ylim())


def test_weights_and_breaks_are_drawn_where_they_are(track):
    weights = np.linspace(0.1, 2, len(track.hits))
    marked = replace(track, weights=weights, breaks=np.array([41]), strays=track.hits[[9]])
    whole, _, close, _, weighted = plot.plot_track(marked).axes
    along, drawn = line(weighted, "hit")
    np.testing.assert_array_equal(drawn, weights)
    assert line(weighted, "stray")[:, 0] == pytest.approx([track.distance[9], 0], abs=0.05)
    for ax in (whole, close, weighted):
        assert line(ax, "break")[0, 0] == pytest.approx(along[40:42].mean())


def test_the_spectrum_is_drawn_against_its_own_mean(track):
    spectrum = Spectrum(np.array([90.0, 20, 10, 0, 0]), np.array([30.0, 20, 10, 0, 0]))
    marked = replace(with_columns(track, fit_probability=0.0123), spectrum=spectrum)
    ax = plot.plot_track(marked).axes[5]
    points, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(points.get_xydata(), [[0, 1.5], [1, 0.5], [2, 0.5]])
    chance = np.random.default_rng(0).chisquare([30, 20, 10], (20000, 3))
    expected = (chance / chance.sum(1, keepdims=True) * [2, 3, 6]).std(0)
    np.testing.assert_allclose([np.ptp(x[:, 1]) / 2 for x in bars.get_segments()], expected, 0.02)
    assert ax.get_title("left").endswith("0.012")


def test_pulls_and_the_interval_are_the_fit_s(track):
    drawn = [each.get_ydata() for each in plot.plot_pulls(track).lines]
    np.testing.assert_array_equal(drawn, track.pulls.T)
    ax = plot.plot_posterior(track)
    (span,) = ax.patches
    ends = span.get_x(), span.get_x() + span.get_width()
    assert ends == pytest.approx((track.fit.p_low[0], track.fit.p_high[0]))
    p, density = line(ax, "from scattering")
    assert p[density.argmax()] == pytest.approx(track.fit.p[0], rel=0.01)
    assert line(ax, "true")[0, 0] == track.fit.p_true[0]


def test_a_straight_track_shows_its_lower_limit(options, tmp_path):
    straight = jt.examine(np.arange(56.0)[:, None] * [0, 0, 1], **options)
    figure = plot.plot_track(straight)
    save(figure, tmp_path / "straight.png", dpi=30)
    ax = figure.axes[1]
    assert ax.get_title("left") == f"p > {straight.fit.p_low[0]:.0f} MeV/c"
    assert ax.get_xlim()[0] < straight.fit.p_low[0] < ax.get_xlim()[1] < np.inf


def test_an_interval_that_is_open_above_runs_to_the_edge(track):
    ax = plot.plot_posterior(with_columns(track, p_high=np.inf))
    assert "above" in ax.get_title("left")
    assert ax.patches[0].get_x() + ax.patches[0].get_width() == pytest.approx(ax.get_xlim()[1])


def test_one_view(track):
    flat, state = [1, 0, 1], track.smoothed
    single = replace(
        track,
        hits=track.hits * flat,
        axes=track.axes[:, :1] * flat,
        pulls=track.pulls[:, :1],
        smoothed=States(state.position * flat, state.direction * flat, state.covariance[:, :1]),
    )
    whole = plot.plot_track(single).axes[0]
    assert whole.get_legend_handles_labels()[1] == ["hits in x", "smoothed path"]
    (x0, x1), _, (z0, z1) = state.position[[0, -1]].T
    x, _, z = track.hits.T
    offset = ((x - x0) * (z1 - z0) - (z - z0) * (x1 - x0)) / np.hypot(x1 - x0, z1 - z0)
    np.testing.assert_allclose(line(whole, "hits")[1], 10 * offset, atol=1e-9)


def test_an_id_is_not_read_as_mathematics(track, tmp_path):
    save(plot.plot_track(with_columns(track, track_id="$\\oops{$\x00<b>")), tmp_path / "id.svg")
    assert "oops" in (tmp_path / "id.svg").read_text()


def test_wrong_arguments(track):
    with pytest.raises(jt.InputError, match=r"jaxtrack\.examine"):
        plot.plot_track(track.fit)
    with pytest.raises(jt.InputError, match="Fewer than two hits"):
        plot.plot_path(track, between=(500, 600))

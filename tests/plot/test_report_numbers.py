import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.plot.report.bound import median_bounds
from jaxtrack.plot.report.figures import hit_errors, momentum_bins
from jaxtrack.plot.report.sample import MOST_ROWS, Sample
from jaxtrack.plot.report.truth import Truth, score
from jaxtrack.runtime.settings import Settings
from jaxtrack.theory import resolution


def rows_with(ratio, half_width):
    p = 500 * ratio
    return {
        "p": p,
        "p_low": p - half_width,
        "p_high": p + half_width,
        "p_true": 500 + np.zeros_like(p),
    }


def test_scores_of_a_normal_sample():
    ratio = np.random.default_rng(1).normal(1.1, 0.1, 200_000)
    # The intervals hold the truth between -2 and 0 standard deviations.
    assert score(rows_with(ratio, 50)) == pytest.approx((0.1, 0.1 / 1.1, 0.4772), abs=0.003)


def test_tracks_with_no_answer_count_against_the_scores():
    bias, width, coverage = score(rows_with(np.array([0.9, 1, 1.1, np.inf, np.nan]), 1))
    assert (bias, coverage) == pytest.approx((0.1, 0.2))
    assert np.isnan(width)
    assert np.isnan(score(rows_with(np.array([1, np.inf]), 1))[0])


def test_equal_momenta_share_a_bin():
    true = np.repeat([100.0, 300.0, 200.0], 200)
    assert [set(each["p_true"]) for each in momentum_bins({"p_true": true})] == [
        {100},
        {200},
        {300},
    ]


@pytest.mark.usefixtures("x64")
def test_the_bound_is_that_of_a_detector_as_long_as_the_tracks():
    def tracks(p, hits):
        values = {"p_true": p, "n_hits": hits, "ndf": 2 * (hits - 2), "length": 0.5 * (hits - 1)}
        return {name: np.full(3, x, float) for name, x in (values | {"p_range": np.nan}).items()}

    bins = [tracks(800, 40), tracks(2000, 100), tracks(30, 100)]
    short, longer, stopping = median_bounds(bins, Settings.of("lar"))
    detector = jt.get_detector("lar").replace(pitch=0.5, length=20)
    assert short == pytest.approx(float(resolution(detector, 800.0).sigma_p_over_p), rel=1e-6)
    assert np.isfinite(longer)
    assert np.isnan(stopping)


def test_a_million_tracks_leave_a_fair_sample_and_the_worst_of_all():
    sample, size = Sample(), 125_000
    for ids in np.arange(10**6).reshape(-1, size):
        chi2 = np.where(ids % 400_000 == 17, 500 + ids / 1e4, 100)
        same = {"status": "ok", "n_hits": 52, "ndf": 100}
        columns = {"track_id": ids, "p": ids + 0.5, "chi2": chi2}
        sample.add(columns | {name: np.full(size, x) for name, x in same.items()}, None)
    assert sample.tracks == 10**6
    assert len(np.unique(sample.rows["p"])) == MOST_ROWS
    np.testing.assert_allclose(np.histogram(sample.rows["p"], 10)[0], MOST_ROWS / 10, rtol=0.04)
    assert [each.name for each in sample.suspects[:3]] == ["800017", "400017", "17"]


def test_the_sample_is_not_tied_to_a_simulation_s_seed():
    sample, ones = Sample(), np.ones(2 * MOST_ROWS)
    p = np.random.default_rng(0).uniform(100, 200, len(ones))
    sample.add({"track_id": ones, "p": p, "status": np.full(len(p), "ok"), "n_hits": ones}, None)
    assert sample.rows["p"].mean() == pytest.approx(150, abs=0.5)


@pytest.fixture
def truth(tmp_path):
    def make(text):
        (tmp_path / "truth.csv").write_text(text)
        return Truth(tmp_path / "truth.csv")

    return make


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("track_id,p\n3,30\n1,10\n", {"track_id": [1, 2, 3]}),
        ("track_id,p,p_true\n3,1,30\n1,1,10\n", {"track_id": [1.0, 2.0, 3.0]}),
        ("event,p\n007,30\n7,10\n", {"track_id": ["7", "07", "007"]}),
        ("track_id,run,p\n1,11,30\n11,1,10\n", {"run": [1, 1, 11], "track_id": [11, 1, 1]}),
        ("track_id,p\n3,30\n1,10\n", {"file": ["a", "a", "b"], "track_id": [1, 2, 3]}),
    ],
)
def test_truth_is_matched_by_keys(truth, text, keys):
    table = truth(text)
    found = table.of({name: np.array(ids) for name, ids in keys.items()})
    np.testing.assert_array_equal(found, [10, np.nan, 30])
    table.check(3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("track_id,energy\n1,10\n", "column p or p_true"),
        ("track_id,p\n1,0\n", "no momentum above 0"),
        ("track_id,p\n9,10\n", "No id in"),
        ("track_id,p\n1,10\n1,20\n", "keep one row"),
        ("track_id,p\n1,10\n", "add the result's 'file'"),
        ("run,event,p\n1,1,10\n", "which track is which"),
    ],
)
def test_a_useless_or_ambiguous_truth_is_refused(truth, text, message):
    with pytest.raises(jt.InputError, match=message):
        table = truth(text)
        table.of({"file": np.array(["a", "b"], object), "track_id": np.array([1, 1])})
        table.check(2)


def test_legends_are_clear_of_the_histograms_in_narrow_panels():
    rng = np.random.default_rng(0)
    rows = {"chi2": rng.chisquare(200, 300), "ndf": np.full(300, 200)}
    figure = hit_errors(rows, *rng.normal(size=(2, 5000)))
    figure.draw_without_rendering()
    for axes in figure.axes:
        highest = axes.transData.transform((0, axes.dataLim.y1))[1]
        assert axes.get_legend().get_window_extent().y0 > highest

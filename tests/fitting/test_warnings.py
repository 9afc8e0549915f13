"""The warnings on a sample, from columns that are written down."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.cli.fitting import measured_errors
from jaxtrack.fitting.summary import Summary
from jaxtrack.runtime.settings import Settings

LAR = Settings.of("lar")
SHARING = LAR.detector.replace(sigma_spread=0.4, shared_sigma=[0.1, 0.2, 0.3], shared_length=5)
PILED = {"p": 301.0, "fit_probability": 0.001, "error_pull": -4}
HUMP = {"fit_probability": 0.001, "error_pull": -0.5, "direction_pull": 2}


def summary(n=400, *, step=0.3, without=(), **changes):
    """Of n good fits, but for these changes. A pull is given by its mean."""
    columns = {"p": 900.0, "status": "ok", "chi2": 1000.0, "ndf": 1000, "n_dropped": 0}
    columns |= {
        "n_stray": 0,
        "n_hits": 500,
        "p_min": 300.0,
        "error_pull": -0.3,
        "direction_pull": 0.0,
    }
    columns |= {"fit_probability": (np.arange(n) + 0.5) / n} | changes
    columns = {k: np.broadcast_to(v, n) for k, v in columns.items() if k not in without}
    for name in columns.keys() & {"error_pull", "direction_pull"}:
        columns[name] = columns[name] + (-1) ** np.arange(n)
    points = np.arange(6 * n)[:, None] * [0, 0, step]
    return Summary.of(columns, jt.Tracks(points, 6 * np.arange(n + 1)), LAR)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"error_pull": -1.0},
        {"n": 10, "error_pull": 1.0, "direction_pull": 1.0},  # by chance
        {"n": 10_000, "error_pull": 0.2, "direction_pull": 0.2},  # too small to matter
        {"direction_pull": np.where(np.arange(400) == 0, 1e4, 0)},  # one wild track
        {"p": 301.0},  # they stop
        {"p_range": 301.0, **PILED},
        {"error_pull": np.nan, "direction_pull": np.nan, "p": np.nan},
    ],
)
def test_no_warning(changes):
    assert summary(**changes).warnings(LAR) == []


@pytest.mark.parametrize(
    ("changes", "cause", "cure"),
    [
        ({"chi2": 1500.0, "error_pull": -2}, "too small", "--sigma fit"),
        ({"chi2": 500.0, "error_pull": -2}, "too large", "--sigma fit"),
        ({"error_pull": 1, "direction_pull": 2}, "hits share", "jaxtrack calibrate"),
        ({"chi2": 500.0, **HUMP}, "hits share", "--sigma fit"),
        ({"chi2": 1300.0, **HUMP}, "hits share", "--sigma fit"),
        ({"direction_pull": 2}, "reversed", "--direction auto"),
        ({"chi2": 1300.0, "direction_pull": 6, **PILED, "p": 900}, "reversed", "--direction auto"),
        ({"chi2": 2000.0, "error_pull": 2}, "too small", "--sigma fit"),
        ({"chi2": 90_000.0}, "about 90.00", "--sigma fit"),
        ({"direction_pull": -0.8}, "slow down faster", "--particle"),
        ({"status": "out_of_order", "step": 200.0}, "double back", "--unordered"),
        ({"status": "does_not_stop"}, "said to stop do not", "--stopping"),
        ({"step": 3.0, "direction_pull": 2, **PILED}, "3 cm apart", "--units mm"),
        (PILED, "pile up", "Check the particle"),
        ({"step": 3.0}, "3 cm apart", "--units mm"),
    ],
)
def test_one_cause_draws_one_warning(changes, cause, cure):
    (text,) = summary(**changes).warnings(LAR)
    assert cause in text
    assert cure in text


def test_the_cause_comes_before_the_pile_up():
    cause, effect = summary(**PILED | {"error_pull": 2}).warnings(LAR)
    assert "hits share" in cause
    assert effect.startswith("100% of the momenta pile up")
    assert "the cause above" in effect


def test_what_was_done_already_is_not_advised():
    calibrated = replace(LAR, detector=SHARING.replace(sigma_spread=None))
    for settings in (replace(LAR, hit_errors="measured"), calibrated):
        for changes in ({"error_pull": 2}, {"chi2": 1500.0}):
            (text,) = summary(**changes).warnings(settings)
            assert "--sigma fit" not in text
            assert "jaxtrack calibrate" not in text
    assert summary(direction_pull=3).warnings(replace(LAR, direction="auto")) == []
    assert summary(status="out_of_order").warnings(replace(LAR, unordered=True)) == []


def test_errors_that_follow_the_hits_are_judged_by_the_spectrum():
    measured = replace(LAR, detector=SHARING.replace(sigma_spread=None), hit_errors="measured")
    for settings in (measured, replace(LAR, detector=SHARING)):
        assert summary(chi2=1140.0).warnings(settings) == []
        (text,) = summary(chi2=1140.0, **HUMP).warnings(settings)
        assert "hits share" in text


def test_a_model_without_a_goodness_of_fit_still_tests_the_chi_square():
    without = ("p_min", "error_pull", "direction_pull", "fit_probability")
    (text,) = summary(chi2=1500.0, without=without).warnings(LAR)
    assert "too small" in text


def test_totals_add_up_and_survive_json():
    changes = PILED | {"error_pull": 1.0, "direction_pull": 2.0, "status": "poor_fit"}
    totals = json.loads(json.dumps(vars(summary(30, **changes))))
    stored = Summary(**totals | {"statuses": Counter(totals["statuses"])})
    both, whole = vars(stored + summary(70, **changes)), vars(summary(100, **changes))
    assert both.pop("statuses") == whole.pop("statuses") == {"poor_fit": 100}
    assert both.pop("kinks") == whole.pop("kinks")
    assert both == pytest.approx(whole)
    assert (both["error_pull"], both["misfits_at_limit"]) == (100, 100)


def test_the_measured_spread_and_shared_error_are_printed():
    text = measured_errors(replace(LAR, detector=SHARING))
    assert text.endswith("rms of 0.40. Hits also share an error of 0.1, 0.2, 0.3 cm over 5 cm.")
    assert measured_errors(LAR).endswith("correlation 0.00.")


@pytest.mark.parametrize("unusable", [np.nan, 0, -1])
def test_tracks_that_their_own_errors_leave_without_hits(unusable):
    n_hits, lacking = [6, 6, 6, 6, 2], [6, 4, 1, 0, 2]
    status = np.where(np.subtract(n_hits, lacking) < 3, "too_few_hits", "ok")
    sigma = np.concatenate([np.arange(n) >= bad for n, bad in zip(n_hits, lacking, strict=True)])
    sigma = np.where(sigma[:, None], np.full(3, 0.1), unusable)
    points = np.arange(26)[:, None] * [0.1, 0.1, 0.3]
    tracks = jt.Tracks(points, np.cumsum([0, *n_hits]), sigma=sigma)
    columns = dict.fromkeys(("ndf", "chi2", "n_dropped", "n_stray"), status == "") | {
        "status": status
    }
    (said,) = Summary.of(columns, tracks, LAR).warnings(LAR)
    assert said.startswith("2 tracks are too_few_hits") and "--sigma" in said
    stated = Settings.of("lar", sigma=0.1)
    assert Summary.of(columns, tracks, stated).warnings(stated) == []

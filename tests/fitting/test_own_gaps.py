"""Stacks whose gaps differ from event to event, so that a hit's z does not tell its layer."""

import numpy as np
import pandas as pd
import pytest

import jaxtrack as jt

SILICON, BOTH = jt.get_detector("silicon"), "z=z,plane=plane"


@pytest.fixture(scope="module")
def events():
    """The hits of three events, and the momenta from each event's own detector."""
    rng, tables, momenta = np.random.default_rng(1), [], []
    for event in range(3):
        z = 100 * event + rng.uniform(1.0, 1.6, len(SILICON.z)).cumsum()
        own = SILICON.replace(z=z, floating=False)
        tracks = jt.simulate(own, 80, tracks=10, seed=event, model="paper")
        table = pd.DataFrame(tracks.points, columns=list("xyz"))
        table["track_id"] = 10 * event + np.arange(10).repeat(tracks.n_hits)
        table["plane"] = np.abs(tracks.points[:, 2:] - z).argmin(1)
        table = table[rng.random(len(table)) > 0.1]
        tables.append(table)
        momenta.append(jt.fit(table, own, model="paper").p)
    return pd.concat(tables, ignore_index=True), np.concatenate(momenta)


@pytest.mark.slow
def test_the_option_that_the_warning_names_gives_each_event_its_own_detector(events):
    hits, expected = events
    with pytest.warns(jt.InputWarning, match=BOTH):
        jt.fit(hits, SILICON.replace(floating=False), model="paper")
    with pytest.raises(jt.InputError, match=BOTH):
        jt.calibrate(hits, SILICON, model="paper", align=True)
    fit = jt.fit(hits, SILICON, model="paper", columns=BOTH)
    assert set(fit.status) == {"ok"}
    np.testing.assert_allclose(fit.p, expected, rtol=0.02)


@pytest.mark.slow
def test_a_z_that_does_not_follow_the_planes_is_off_plane(events):
    hits = events[0].copy()
    for track, factor in enumerate((3, 0.3, -1, 0)):
        hits.loc[hits["track_id"] == track, "z"] *= factor
    status = jt.fit(hits, SILICON, model="paper", columns=BOTH).status
    assert status.tolist() == ["off_plane"] * 4 + ["ok"] * 26

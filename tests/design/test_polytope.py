"""The projection and the descent, against SciPy's SLSQP."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from jaxtrack.design.descent import descend
from jaxtrack.design.polytope import Polytope, Rule, Unmeetable

SIZE = 8
BOX = Rule("the box", np.eye(SIZE), 0.0, 1.0)


def region(*rules):
    return Polytope([BOX, *rules], np.zeros(SIZE), np.eye(SIZE))


@pytest.mark.parametrize("seed", range(5))
def test_a_stiff_quadratic_has_the_minimum_that_slsqp_finds(seed, x64):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(4, SIZE))
    high = rows @ np.full(SIZE, 0.5) + [0, 0.1, 0.1, 0.1]
    rules = [Rule("equal", rows[0], high[0], high[0]), Rule("below", rows[1:], -np.inf, high[1:])]
    root = random.normal(size=(SIZE, SIZE)) * np.geomspace(0.1, 3, SIZE)
    centre = random.normal(size=SIZE)

    def loss(point):
        return ((root @ (point - centre)) ** 2).sum() / 2, root.T @ root @ (point - centre)

    allowed = region(*rules)
    run = descend(loss, allowed, allowed.locate(random.normal(size=SIZE) * 100), 300)
    walls = [LinearConstraint(rule.rows, rule.low, rule.high) for rule in (BOX, *rules)]
    peer = minimize(loss, np.full(SIZE, 0.5), jac=True, constraints=walls, tol=1e-12)
    assert run.outcome == "converged" and (np.diff(run.history) < 0).all()
    assert run.history[-1] == pytest.approx(peer.fun, abs=1e-6)
    assert (rows[1:] @ run.point <= high[1:]).all() and run.point.min() >= 0
    assert rows[0] @ run.point == pytest.approx(high[0], abs=1e-13)
    assert descend(loss, allowed, allowed.locate(np.zeros(SIZE)), 1).outcome == "out of steps"


def test_inequalities_that_leave_one_point_give_that_point():
    allowed = region(Rule("the sum", np.ones(SIZE), SIZE, np.inf))
    run = descend(lambda point: (point.sum(), np.ones(SIZE)), allowed, allowed.locate(BOX[1][0]), 9)
    assert run.outcome == "converged"
    np.testing.assert_allclose(run.point, 1, rtol=1e-13)


def test_a_conflict_names_only_the_rules_that_cause_it():
    idle, too_much = Rule("idle", BOX.rows[0], -5, 5), Rule("the sum", np.ones(SIZE), 9, 10)
    with pytest.raises(Unmeetable, match="meet the box and the sum together"):
        region(idle, too_much)

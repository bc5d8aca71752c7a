"""Flow's stops and tangents, on the harmonic oscillator x = r sin t."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.linalg import expm
from support import model_from, with_unit_tangents

from basinax.engine.orbits import Status
from basinax.engine.traps import Ellipsoids
from basinax.systems.ode.flow import Flow
from basinax.systems.ode.section import PoincareSection
from basinax.systems.settings import Settings

RADII = np.array([1.0, 2, 4])


@pytest.fixture(scope="module")
def flow():
    return Flow(model_from("x = v; v = -x", [0, 1]), Settings(1e-10))


@pytest.fixture
def orbits(flow):
    return flow.start(np.array([0 * RADII, RADII]), np.empty((0, 3)))


def test_each_orbit_has_its_own_end_time(flow, orbits):
    times = np.array([0, 0.1, 7.7])
    end = flow.advance(orbits, 1000, times)
    assert (end.t == times).all() and (end.status == Status.ARRIVED).all()
    assert_allclose(end.state[0], RADII * np.sin(times), atol=1e-9)


def test_a_budget_pauses_an_orbit_and_changes_nothing_else(flow, orbits):
    paused = flow.advance(orbits, 5, 20)
    assert (paused.status == Status.PAUSED).all() and (paused.steps == 5).all()
    assert_allclose(flow.advance(paused, 1000, 20).y, flow.advance(orbits, 1000, 20).y, atol=1e-13)


def test_a_section_is_met_on_the_way_up(flow, orbits):
    zero = np.zeros(3)
    section = PoincareSection.at_level(np.array([[1.0] * 3, [0] * 3]), zero - 1.5, zero + 1e-12)
    with np.errstate(all="ignore"):
        end, returned, passed = section.returns(flow, orbits.watched(), [20, 20, 3], 10**4, 150)
    assert list(end.status) == [Status.ARRIVED, Status.CROSSED, Status.CROSSED] and list(returned) == [
        0,
        1,
        1,
    ]
    assert list(passed.count) == [0, 20, 3] and np.isnan(passed.t[3:, 2]).all()
    expected = 2 * np.pi * np.arange(1, 21)[:, None] - np.arcsin(1.5 / RADII[1:])
    assert_allclose(passed.t[:, 1], expected[:, 0], rtol=1e-9)
    assert_allclose(end.t[1:], [expected[19, 0], expected[2, 1]], rtol=1e-9)
    assert_allclose(passed.state[:3, :, 2], [[-1.5, np.sqrt(RADII[2] ** 2 - 1.5**2)]] * 3, rtol=1e-8)


def test_returns_stop_on_the_section_once_they_have_taken_enough_steps(flow, orbits):
    zero = np.zeros(3)
    section = PoincareSection(np.array([0.1, 1, 50]), np.zeros((2, 3)), zero, zero, zero)
    with np.errstate(all="ignore"):
        end, returned, passed = section.returns(flow, orbits.watched(), 99, 10**4, least=2, enough=40)
    assert returned.all() and passed.count[0] > 20 and passed.count[2] == 2
    assert_allclose(end.t, passed.count * section.forcing, rtol=1e-14)
    assert passed.steps[passed.count[0] - 2, 0] < 40 <= end.steps[0]


def test_a_trap_holds_only_the_orbit_that_enters_it(flow, orbits):
    traps = Ellipsoids(np.array([[9.0, 9], [0, -2]]), np.array([np.eye(2), np.eye(2) / 0.8]))
    end = flow.advance(orbits, 1000, 9, traps=traps)
    assert list(end.trap) == [-1, 1, -1] and end.status[1] == Status.TRAPPED
    assert abs(end.t[1] - np.pi) < 2 * np.arcsin(0.2)
    assert flow.advance(end, 1000, 20).t[1] == end.t[1]


def test_ranges_hold_the_extremes_between_steps(flow, orbits):
    end = flow.advance(orbits.watched(), 1000, 3)
    assert_allclose([end.low[0], end.high[0]], [0 * RADII, RADII], rtol=1e-4)


def test_what_goes_in_is_not_changed(flow, orbits):
    orbits = with_unit_tangents(orbits.watched())
    before = copy.deepcopy(orbits)
    flow.advance(orbits, 100, 3)
    assert_equal(vars(orbits.without_tangents()), vars(before.without_tangents()))
    assert_equal(vars(orbits.tangents), vars(before.tangents))


@pytest.mark.parametrize("solver", ["auto", "rodas5p"])
def test_tangents_follow_the_matrix_exponential(solver):
    flow = Flow(model_from("x = 2*y - x; y = -3*x - y/2", [0, 0]), Settings(1e-10, solver=solver))
    end = flow.advance(with_unit_tangents(flow.start(np.ones((2, 1)), np.empty((0, 1)))), 10**5, 2)
    assert_allclose(end.tangents.vectors[..., 0], expm(2 * np.array([[-1, 2], [-3, -0.5]])), atol=1e-8)
    assert_allclose(end.tangents.growth.sum(), -3, rtol=1e-7)

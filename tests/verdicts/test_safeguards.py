"""Each condition that can stop a wrong verdict, with a model that it saves. Each test fails without its condition.

The orbits are put where they are most deceptive, and shown to one rule. `test_kinds.py` and `test_jumps.py`
hold the other near misses.
"""

from dataclasses import replace

import numpy as np
import pytest
from evidence import examined, followed, one_window
from jax import lax
from numpy.testing import assert_allclose
from support import case, model_from, named, populations, with_events

import basinax as bx
from basinax import Event
from basinax.systems.kinds import system_for
from basinax.systems.time_domains import Stability
from basinax.verdicts import spectrum
from basinax.verdicts.capture import Capture
from basinax.verdicts.follow import follow
from basinax.verdicts.known import KnownAttractors
from basinax.verdicts.rules.chaos import ChaosRule
from basinax.verdicts.rules.cycle import CycleRule
from basinax.verdicts.rules.equilibrium import EquilibriumRule
from basinax.verdicts.rules.growth import GrowthRule
from basinax.verdicts.rules.heteroclinic import HeteroclinicRule
from basinax.verdicts.rules.rule import LATE, Window
from basinax.verdicts.rules.running_total import RunningTotalRule
from basinax.verdicts.rules.torus import TorusRule
from basinax.verdicts.table import Kind

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
# An event that never fires takes the test of a level set from the kernel to the host.
NEVER = Event(when="x > 1e9", set={"x": 0})
EITHER_PLACE = pytest.mark.parametrize("events", [(), (NEVER,)], ids=["kernel", "host"])
RADIUS = "sqrt(x^2 + y^2)"


def turning(growth, more=""):
    """Once round in 2 pi, with that relative growth of the radius r."""
    growth = growth.replace("R", RADIUS)
    return f"x = ({growth})*x - y; y = ({growth})*y + x{more}"


def at_once(model, **samples):
    """What the rule for equilibria makes of the starts themselves."""
    return examined(EquilibriumRule, model, windows=(1,), until=1e-9, **samples)


# Equilibria


@EITHER_PLACE
def test_a_threshold_on_the_way_in(events):
    model = model_from("x = -(x - 1)*(1 - a*exp(-((x - 1.003)/1e-3)^2))", [1.01], {"a": 2})
    assert list(at_once(with_events(model, *events), a=[0, 2]).found) == [True, False]


@EITHER_PLACE
def test_a_spiral_that_gains_on_its_far_side(events):
    gain = "(a*(1 - tanh((x - 0.998)/1e-4)) - 0.01)"
    model = model_from(f"x = 1 - y + {gain}*(x - 1); y = x - 1 + {gain}*(y - 1)", [1.01, 1], {"a": 0})
    assert list(at_once(with_events(model, *events), a=[0, 0.1]).found) == [True, False]


@EITHER_PLACE
def test_a_swing_that_takes_a_population_through_zero(events):
    model = populations("x = k*(1 - y) - 0.1*(x - 1); y = (x - 1)/k - 0.1*(y - 1)", [1, 1.04], {"k": 1})
    assert list(at_once(with_events(model, *events), k=[1, 40]).found) == [True, False]
    assert bx.classify(model.set(k=40))["kind"] == "infeasible"


@EITHER_PLACE
def test_an_absent_population_that_is_pushed_below_zero(events):
    model = populations("x = -x - k*(y - 1); y = 1 - y", [1, 2], {"k": 0})
    found = examined(EquilibriumRule, with_events(model, *events), (99,), until=8, k=[0, 0.12])
    assert list(found.found) == [True, False]
    assert bx.classify(model.set(k=0.12))["kind"] == "infeasible"


def test_an_event_that_only_clips_the_level_set():
    spiral = model_from("x = 1 - y - 1e-4*(x - 1); y = x - 1 - 1e-4*(y - 1)", [1.01, 1], {"level": 1})
    model = with_events(spiral, Event(when="0.6*(x - 1) - 0.8*(y - 1) > level", set={"x": 5}))
    assert list(at_once(model, level=[1, 0.00999]).found) == [True, False]


def test_an_event_whose_test_is_flat_at_the_root():
    spiral = model_from("x = 1 - y - 1e-4*(x - 1); y = x - 1 - 1e-4*(y - 1)", [1.01, 1], {"level": 1})
    model = with_events(spiral, Event(when="(y - 1)^2 > level^2", set={"x": 5}))
    assert list(at_once(model, level=[1, 0.005]).found) == [True, False]


def test_an_event_just_before_a_line_of_equilibria():
    line = model_from("x = 1 - x; y = 0", [1 + 1e-7, 1], {"level": 0})
    model = with_events(line, Event(when="x < level", set={"x": 2}))
    assert list(at_once(model, level=[0, 1 + 1e-9]).found) == [True, False]


def test_a_delayed_event_that_is_still_to_come():
    model = model_from("x = x - x^3", [2])
    late = Event(when="x < 1.5", delay=1e4, set={"x": -0.5})
    assert_allclose(bx.classify(with_events(model, late))["state"], -1)


def test_a_state_that_creeps_away_from_a_zero_mode():
    """It has first fallen by nine orders of magnitude."""
    model = populations("u = -u; z = z^2 - 21*z*u", [1, 0.1])
    assert not any(examined(EquilibriumRule, model, (200, 200, 200), until=end).found for end in (1e3, 1e5))


def test_a_state_that_gains_less_than_the_noise_of_its_rate():
    model = model_from("x = 1 - x; z = x - 1 + a", [1, 1e-15], {"a": 0})
    assert not examined(EquilibriumRule, model, (3, 3), a=[1e-16, 1e-15, 1e-14]).found.any()


def test_a_drift_that_newtons_method_leaves_out():
    model = model_from("x = 1 - x; z = x - 1 + a", [1, 1], {"a": 0})
    assert list(at_once(model, a=[0, 1e-12, 1e-10]).found) == [True, False, False]


def test_a_state_that_drifts_along_what_looks_like_a_line():
    model = model_from("x = 1 - x; z = a", [1, 1], {"a": 0})
    assert list(at_once(model, a=[0, 1e-20]).found) == [True, False]


def test_a_saddle_that_holds_an_orbit_only_for_a_while():
    assert not at_once(model_from("x = x - 1 - (x - 1)^3", [1 + 1e-12])).found


def test_a_saddle_from_which_a_population_is_climbing():
    """The population is at exp(-1e6), and lower than a window ago."""
    follower = followed(populations("x = x*(1 - x); y = 1 - y", [1, 1]), (1,), 1e-9)
    track, rule = follower.track, follower.rules.equilibria
    deep = replace(track.orbits, y=np.array([[-1e6], [1]]), sign=np.array([[1.0], [0]]))
    track.orbits, rule.resting_since[0] = deep.later(np.array([1e3])).watched(), 0
    assert not rule.examine(track, Window(1, 1)).which.size


def test_a_repeller_on_which_implicit_steps_have_parked():
    model = model_from("x = (x - 1)*1e-3 - (x - 1)^3; y = -1e6*(y - 3)", [1 + 1e-11, 0])
    assert named(bx.classify(model, solver="rodas5p")) == ["attracting equilibrium"]


def test_which_way_the_centre_manifold_flows():
    found = bx.classify(
        model_from("x = a*x^3 + b*x^2", [0], {"a": 1, "b": 0}), bx.points(a=[-1, 1, 0], b=[0, 0, 1])
    )
    assert named(found) == ["attracting equilibrium", "unstable equilibrium", "unstable equilibrium"]


def test_a_population_that_is_fed_however_little_is_not_absent():
    steady = system_for(populations("x = 1e-14 - x; y = 1 - y", [1, 1])).steady
    ones = np.ones((2, 1))
    assert_allclose(steady.find_root(0.9 * ones, np.zeros((0, 1)), ones, ones)[0].T, [[1e-14, 1]], rtol=0.1)


# Cycles


def test_returns_must_follow_the_linearised_map():
    """There is a stable cycle at every fiftieth of the radius, and Newton's method leaps between them."""
    radii = np.linspace(0.991, 1.009, 181)
    found = examined(CycleRule, model_from(turning("-1e-6*sin(100*pi*(R - 1))"), [1, 0]), (60, 60), x=radii)
    assert found.found.sum() > 20
    assert_allclose(found.high[0, found.found], 1, atol=1e-4)


def test_a_cycle_that_is_far_off_along_a_slow_mode():
    rates = turning("0.01*(1 - R)", "; z = -2e-5*(z - 1)*(1 - 2*exp(-((z - 1.06)/0.01)^2))")
    found = examined(CycleRule, model_from(rates, [1.05, 0, 1.13]), (60, 60), x=np.linspace(1.02, 1.1, 9))
    assert not found.found.any()


def test_a_weakly_unstable_cycle_holds_an_orbit_only_for_a_while():
    assert not examined(CycleRule, model_from(turning("1e-3*(R - 1)"), [1 + 1e-9, 0]), (60, 60)).found


def test_a_population_must_die_out_as_its_linearisation_says():
    """It falls to 1e-7 and stays there, although it could not invade from below 1e-10."""
    model = model_from(
        turning("1 - R", "; z = -0.05*z*(z - a)*(z - 1e-10)/(z^2 + 1e-18)"),
        [1, 0, 1],
        {"a": 1e-7},
        'nonnegative = ["z"]',
    )
    assert not examined(CycleRule, model, (250, 60, 60)).found
    assert_allclose(bx.classify(model)["high"][2], 1e-7, rtol=1e-5)


def test_a_small_neutral_cycle_must_close_for_its_size():
    growth = "(1 - ((x - 1)^2 + (y - 1)^2)/1e-6)"
    rates = f"x = {growth}*(x - 1) + 1 - y; y = {growth}*(y - 1) + x - 1; z = a"
    found = examined(
        CycleRule,
        model_from(rates, [1.001, 1, 1], {"a": 0}, 'angles = ["z"]'),
        a=[0, *np.geomspace(4e-11, 1e-8, 12)],
    )
    assert list(found.found) == [True] + [False] * 12


def test_an_orbit_must_have_reached_its_own_cycle_of_a_family():
    model = model_from(turning("0.02*(1 - R)/R", f"; z = 0.02*({RADIUS} - 1)^2"), [1.05, 0, 1])
    assert_allclose(bx.classify(model)["high"][2], 1 + 0.05**2 / 2, rtol=1e-6)


def test_a_centre_with_the_faintest_friction():
    model = model_from("x = v; v = -x - x^3 - c*v", [1, 0], {"c": 0})
    assert not examined(CycleRule, model, c=np.geomspace(1e-12, 1e-8, 9)).found.any()


def test_a_slow_spiral_is_not_skipped_across_a_cycle():
    squared = "((x - 10)^2 + (y - 10)^2)"
    growth = f"(-0.75 + 2*{squared} - {squared}^2)/1000"
    model = model_from(f"x = {growth}*(x - 10) + 10 - y; y = {growth}*(y - 10) + x - 10", [11.5, 10])
    assert_allclose(bx.classify(model)["high"], 10 + np.sqrt(1.5), rtol=1e-5)


def test_a_cycle_that_dips_below_zero():
    rates = "x = 0.01*(1 - R)*(x - c) - y; y = 0.01*(1 - R)*y + x - c".replace("R", "sqrt((x - c)^2 + y^2)")
    model = model_from(rates, [1.97, 0], {"c": 1}, 'nonnegative = ["x"]')
    assert list(examined(CycleRule, model, (40, 40), c=[1.01, 0.99999]).found) == [True, False]


def test_a_cycle_that_sets_off_a_delayed_event():
    model = model_from(turning("0.01*(1 - R)"), [0.95, 0], {"level": 2})
    late = Event(when="x > level", delay=1e4, set={"x": 0, "y": 0}, persistent=True)
    assert list(examined(CycleRule, with_events(model, late), (40, 40), level=[2, 0.995]).found) == [
        True,
        False,
    ]


# Chaos and tori


def test_growth_must_be_large_clear_and_steady():
    """The e-foldings in 48 blocks: of chaos, of shear, of four bursts, and of a transient."""
    blocks = np.arange(48)
    series = 2 + np.sin(blocks), 0.1 + 0 * blocks, 50.0 * (blocks % 12 == 0), 2.0 * (blocks < 36)
    assert list(spectrum.is_clearly_positive(np.column_stack(series))) == [True, False, False, False]


def test_an_unstable_cycle_that_holds_an_orbit_is_not_chaos():
    model = model_from(turning("1 - R", "; z = 0.1*(z - 1)"), [1, 0, 1])
    assert not examined(ChaosRule, model, (1024, 2048)).found


QUASIPERIODIC = turning("1 - R", "; u = g*u - sqrt(2)*v; v = g*v + sqrt(2)*u")


def two_rotations(growth, more=""):
    return QUASIPERIODIC.replace("g*", f"({growth})*".replace("S", "(u^2 + v^2)")) + more


def test_a_torus_on_a_face_whose_faint_population_will_return():
    """It shrinks only for as long as it is above 1e-30."""
    rates = two_rotations("1 - S", "; z = 0.01*z*(1e-30 - z)/(1e-30 + z)")
    found = examined(
        TorusRule, model_from(rates, [1, 0, 1, 0, 1], header='nonnegative = ["z"]'), (3000, 400, 400), LATE
    )
    assert not found.found or found.stability != Stability.UNSTABLE


def test_chaotic_transients():
    """Below r = 24.06 every orbit ends on an equilibrium (Yorke and Yorke 1979)."""
    model = case("lorenz63").set(r=23.4)
    assert not examined(ChaosRule, model, (1024, 2048), x=np.linspace(-9, 9, 6)).found.any()


def test_a_spectrum_with_no_zero_is_not_the_flows():
    """The function hides a term from JAX's derivatives."""

    def rhs(t, state, p):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - lax.stop_gradient(y), x * y - 8 / 3 * z]

    assert not examined(ChaosRule, bx.Model(rhs, {"x": 1.0, "y": 1.0, "z": 20.0}), (1024, 2048)).found


def test_a_torus_that_repels_is_not_called_attracting():
    model = model_from(two_rotations("1 - S", "; z = 0.1*(z - 1)"), [1, 0, 1, 0, 1])
    assert not examined(TorusRule, model, elapsed=LATE).found


def test_a_torus_with_a_delayed_event_still_to_come():
    model = model_from(two_rotations("1 - S", "; z = -z"), [1, 0, 1, 0, 1])
    late = Event(when="z < 0.5", delay=1e9, set={"u": 0, "v": 0})
    assert not examined(TorusRule, with_events(model, late), (4000, 400, 400), LATE).found


def test_a_family_of_cycles_is_no_torus():
    """The returns differ only by a rotation that is too small to count."""
    rates = turning("1 - R", "; u = sqrt(2)*(1 - v); v = sqrt(2)*(u - 1); z = 0")
    assert not examined(TorusRule, model_from(rates, [1, 0, 1 + 1e-6, 1, 1]), elapsed=LATE).found


def test_a_torus_that_still_drifts():
    model = model_from(two_rotations("1 - S", "; w = 1e-5*(1 - w)"), [1, 0, 1, 0, 9])
    assert not examined(TorusRule, model, elapsed=LATE).found


def test_a_family_of_tori_is_neutral():
    found = examined(TorusRule, model_from(two_rotations("0"), [1, 0, 1, 0]), elapsed=LATE)
    assert found.kind == Kind.TORUS and found.stability == Stability.NEUTRAL


def test_a_doubled_cycle_is_no_torus():
    model = model_from("x = -y - z; y = x + 0.1*y; z = 0.1 + z*(x - c)", [1, 1, 0], {"c": 6})
    assert not examined(TorusRule, model, (4000, 4000), LATE, c=[6, 12]).found.any()


def test_the_ends_of_cascades_are_no_tori():
    model = model_from("x = -y - z; y = x + 0.2*y; z = 0.2 + z*(x - c)", [1, 1, 0], {"c": 4})
    ends = np.add.outer([5.49745597, 4.20423], np.linspace(-2e-5, 2e-5, 9)).ravel()
    assert not examined(TorusRule, model, (2**14, 2**14), LATE, c=ends).found.any()


# Loops of saddles

MAY_LEONARD = "x = x*(1 - x - a*y - b*z) + e; y = y*(1 - b*x - y - a*z) + e; z = z*(1 - a*x - b*y - z) + e"


def may_leonard(more="", start=(), **values):
    return populations(MAY_LEONARD + more, [0.01, 0.1, 0.9, *start], {"a": 0.8, "b": 1.3, "e": 0} | values)


def test_a_loop_that_immigration_stops_in_the_end():
    model = may_leonard(b=1.21).set(x=1e-8, y=1e-8, z=1)
    assert list(examined(HeteroclinicRule, model, (256,) * 40, e=[0, 1e-100]).found) == [True, False]


def test_a_loop_that_an_absent_species_could_invade():
    model = may_leonard("; w = w*(k*x - 1)", [0], k=0)
    found = examined(HeteroclinicRule, model, (256,) * 12, k=[0.5, 2])
    assert list(found.stability) == [Stability.ATTRACTING, Stability.UNSTABLE]


def changing_loop(**values):
    """Its attraction has the sign of g in the shallows, and the other below a product of about exp(-k)."""
    rates = MAY_LEONARD.replace("b*", "(1.2 + g*tanh(s*(k + log(x*y*z + 1e-300))/k))*")
    return populations(rates, [1e-8, 1e-8, 1], {"a": 0.8, "e": 0, "k": 40, "g": 0.1, "s": 1} | values)


def test_a_loop_that_stops_deepening_in_the_shallows():
    k, g = (a.ravel() for a in np.meshgrid([40, 45], [0.002, 0.004, 0.008]))
    assert not examined(HeteroclinicRule, changing_loop(s=100), (256,) * 40, k=k, g=g).found.any()


def test_a_loop_whose_times_level_off():
    k, g = [150, 200, 150, 200, 300], [0.02, 0.02, 0.04, 0.04, 0.04]
    assert not examined(HeteroclinicRule, changing_loop(), (256,) * 60, k=k, g=g).found.any()


def test_an_orbit_that_leaves_a_deep_cycle_ever_faster():
    """The cycle lies between the last two starts."""
    model, starts = changing_loop(g=-0.03, k=100), np.exp(-np.array([48.5, 49, 52]))
    assert list(examined(HeteroclinicRule, model, (2048,) * 20, x=starts, y=starts).found) == [
        False,
        False,
        True,
    ]


@pytest.mark.parametrize(
    "other", ["z = z*(3 - 3*z - y)", "z = 3*z*(1 - x)"], ids=["two saddles", "one saddle"]
)
def test_outbreaks_that_grow_for_a_while(other):
    """They pass through the interior, and level off where the prey reaches about a million."""
    rates = f"x = x*(1 - y + g*(x - 1)/(1 + x)*(1 - x/1e6)); y = y*(x - 1); {other}"
    model = populations(rates, [30, 1, 1], {"g": 0.1})
    assert not examined(HeteroclinicRule, model, (512,) * 20, g=[0.01, 0.03, 0.1, 0.2]).found.any()


# Growth

ROTOR = "x = -w*y + x*(1 - x^2 - y^2); y = w*x + y*(1 - x^2 - y^2)"
WINDOWS = (64, 64, 128, 256, 512)


def test_a_reset_that_lies_in_wait():
    model = model_from(f"{ROTOR}; w = 0.5*w", [1, 0, 20])
    reset = Event(when="abs(w - 1e5) < 100", set={"w": 20})
    assert not examined(GrowthRule, with_events(model, reset), WINDOWS).found


def test_a_state_that_wakes_by_fits_and_starts():
    rates = f"{ROTOR.replace('w*', '40*')}; w = 0.5*w*(1 - z/100); z = tanh((w/k)^2)*(1 + 9*x)"
    found = examined(GrowthRule, model_from(rates, [1, 0, 20, 1e-3], {"k": 1}), WINDOWS, k=[1e300, 1e75])
    assert list(found.found) == [True, False]


def test_a_fast_spiral_that_wakes_and_stops_the_growth():
    rates = "x = y; y = -z*x - (1 - 2*tanh(z/k))*y; z = 0.6*z*(1 - x^2)"
    found = examined(GrowthRule, model_from(rates, [1e-3, 0, 1e3], {"k": 1}), WINDOWS, k=[1e300, 1e20])
    assert list(found.found) == [True, False]


# Running totals


def test_a_total_whose_rate_is_only_the_error_of_a_root():
    model = model_from("x = k - x^2; total = x^2 - k", [100, 0], {"k": 2})
    assert not examined(RunningTotalRule, model, (1, 3), elapsed=256, k=[2, 3, 5, 7]).found.any()


# Known attractors


def captured(model, known, windows=(600, 600, 600), change=lambda attractors, follower: None, **samples):
    """Which of the samples the attractor of the start `known` takes for its own, window after window."""
    follower = followed(model.set(**known), (1,))
    system, y, p, forcing = (
        follower.system,
        follower.track.origin,
        follower.track.orbits.p,
        follower.track.forcing,
    )
    attractors = KnownAttractors.empty(len(y))
    with np.errstate(all="ignore"):
        attractors.add(system, follow(system, y, p, forcing), p, forcing, y)
    follower = followed(model, windows[:1], **samples)
    capture, taken = Capture(attractors, len(follower.track)), []
    for steps in windows[1:]:
        one_window(follower, steps)
        change(attractors, follower)
        taken.append(list(capture.entries(follower.track, follower.rules.cycles.seems_aperiodic) >= 0))
    return taken


def test_a_chaotic_set_takes_an_orbit_only_after_two_windows_on_it():
    model = case("lorenz63")
    assert captured(model, {}, x=[1, 2]) == [[False, False], [True, True]]


def test_a_chaotic_set_does_not_take_an_orbit_that_keeps_to_a_part_of_it():
    """For ten turns, this one stays near a cycle that the set holds."""
    assert captured(case("lorenz63"), {}, (100, 20, 20, 20), x=[-13.76], y=[-19.58], z=[27]) == [[False]] * 3


def test_a_chaotic_set_does_not_take_an_orbit_that_repeats_or_is_young():
    def repeats(attractors, follower):
        follower.rules.cycles.least_miss[0] = 0

    def is_young(attractors, follower):
        attractors.age = 10**4

    assert captured(case("lorenz63"), {}, change=repeats, x=[1, 2])[-1] == [False, True]
    assert captured(case("lorenz63"), {}, change=is_young, x=[1])[-1] == [False]


def test_a_torus_does_not_take_its_twin_with_the_same_ranges():
    rates = (
        "a = 1 + sin(b)/3; b = sqrt(2) + sin(a)/3; c = 1 + sin(b)/3 + sqrt(2) + sin(a)/3 - sin(2*(c - a - b))"
    )
    twins = model_from(rates, [0, 0, 0], header='angles = ["a", "b", "c"]')
    assert captured(twins, {}, c=[0.1, 3])[-1] == [True, False]


def test_a_tube_stops_short_of_a_cycle_beside_it():
    model = model_from(turning("-30*(R - 1)*(R - 1.1)*(R - 1.2)"), [1, 0])
    assert captured(model, {}, (400, 400), x=[0.9, 1.3]) == [[True, False]]


def test_a_tube_does_not_take_an_orbit_that_lacks_one_of_its_species():
    model = model_from(turning("1 - R", "; z = z*(1 - z/1e-4)"), [1, 0, 1e-4], header='nonnegative = ["z"]')
    found = bx.basins(model, bx.points(z=[1.0] * 8 + [0.0] * 8, x=np.linspace(0.5, 2, 16)))
    assert named(found) == ["attracting cycle", "unstable cycle"]


def test_a_loop_takes_only_an_orbit_at_a_saddle_that_is_back_from_its_depths():
    """The others have not come back, have a species that never fell, or are in the interior."""

    def with_pasts(attractors, follower):
        states = np.array([[1, 1e-9, 1e-9]] * 3 + [[0.3, 0.3, 0.3]]).T
        follower.track.orbits = follower.track.orbits.placed(True, states)
        follower.track.trough = np.array([[1e-30] * 3, [1e-12] * 3, [1e-30, 1e-30, 1e-3], [1e-30] * 3]).T

    assert captured(may_leonard(), {}, (9, 9), with_pasts, x=[0.5] * 4) == [[True, False, False, False]]


def test_a_weak_loop_takes_no_orbit():
    """An unstable cycle may lie deep inside it."""

    def with_a_past(attractors, follower):
        assert attractors.verdicts.kind == Kind.HETEROCLINIC
        follower.track.orbits = follower.track.orbits.placed(True, np.array([[1], [1e-9], [1e-9]]))
        follower.track.trough[:] = 1e-30

    assert captured(may_leonard(b=1.21), {}, (9, 9), with_a_past) == [[False]]


def test_a_trap_does_not_take_an_orbit_whose_event_is_still_to_come():
    model = with_events(
        model_from("x = x - x^3", [1.2]), Event(when="(x < 1.5) & (x > 0)", delay=300, set={"x": -0.5})
    )
    found = bx.basins(model, bx.points(x=[1.2] * 40 + [2.0] * 8))
    assert list(found["count"].values) == [8, 40]

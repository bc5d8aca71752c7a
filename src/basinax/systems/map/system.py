"""A map as a `System`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ...engine.backends import Backend
from ...engine.columns import Values
from ...engine.devices import Device, cpus
from ...engine.orbits import NEVER, Orbits, Status
from ...engine.traces.tracing import Parameters
from ...engine.traps import Ellipsoids
from ...errors import InputError
from ...kernels.crew import Crew
from ...models.model import Model, scalar_parameters
from ...models.model import replace as changed
from ...numerics.linear import mixture
from ..frame import Frame
from ..inputs import traced_inputs
from ..level_sets import ARRIVED, LevelSets
from ..recurrence import Lap, Section
from ..settings import Settings, SolutionOptions
from ..system import CompiledSystem, Stretches, System
from ..time_domains import DISCRETE
from ..traced import TracedSteadyStates
from ..track import Track
from .accidents import has_landed_in_earnest
from .forcing import forcing_of
from .iteration import Iteration
from .orbits import MapOrbits
from .recurrence import MapRecurrence
from .rule import NextState

# The states of copies differ by up to this share, and those of a twin by the second.
_COPY_SPREAD = 1e-12
_TWIN_OFFSET = 1e-6
# A scatter has so many points.
_SCATTERED = 3072
# Growth is followed in stages that should each gain so many e-foldings, and must gain half of them.
_E_FOLDINGS = (0.1, 1, 10, 100, 300)
# It is not followed if the last stage would take more steps than these.
_MOST_GROWTH_STEPS = 2**26
# A running total is looked for at so many points, over so many decades each way.
_PROBES = 64
_PROBED_DECADES = 9


class FixedPoints(TracedSteadyStates):
    def smooth_radius(self, sets: LevelSets, p: np.ndarray) -> np.ndarray:
        """It is half the way to the nearest jump. An orbit that has all but arrived needs no room, as at the end of an angle's turn."""
        if not self.may_jump:
            return super().smooth_radius(sets, p)
        radii = self._halfway_to_switches(sets, p)[0][:, self.switches.jumps].min(axis=1)
        return np.maximum(radii, ARRIVED / abs(sets.axes).max(axis=(1, 2)))


class Map(CompiledSystem):
    time = DISCRETE
    first_window = 256
    window_growth = 4
    # The steps are so cheap that the host's work for each chunk counts, and threads cannot share that.
    smallest_chunk = 2**14
    # Chaos in a map often keeps to narrow bands.
    parted_at = 3e-4

    def __init__(self, model: Model, settings: Settings, iteration: Iteration) -> None:
        super().__init__(model, settings, iteration)
        self._iteration = iteration
        self.steady = FixedPoints(iteration, DISCRETE)
        sizes = [max(map(abs, model.box.get(state, (1,)))) for state in model.states]
        weights = mixture(self.space.size)[:, 0] / np.where(self.space.angles[:, 0], 1, sizes)
        self.recurrent = MapRecurrence(iteration, weights, self.max_time)

    @classmethod
    def of(
        cls, model: Model, settings: Settings, device: Device | None = None, crew: Crew | None = None
    ) -> Self:
        _refuse_solver_options(
            rtol=settings.rtol,
            atol=settings.atol,
            solver=None if settings.chooses_solver else settings.solver,
        )
        if settings.precision != "float64":
            raise InputError(
                "A map is iterated in float64 only, since rounding is the only error that it has. Leave out the precision."
            )
        if settings.max_time is not None:
            _require_whole(np.array([settings.max_time]), "max_time")
        with jax.enable_x64(True), jax.default_device(cpus()[0]):
            backend = Backend(NextState.of(model), settings.precision, settings.backend, device or cpus()[0])
        return cls(model, settings, Iteration(backend, crew))

    @classmethod
    def solution(
        cls,
        model: Model,
        times: np.ndarray,
        known: Callable[[np.ndarray], np.ndarray],
        options: SolutionOptions,
    ) -> Callable[[dict[str, Array]], Array]:
        _refuse_solver_options(
            rtol=options.rtol, atol=options.atol, solver=options.solver, adjoint=options.adjoint
        )
        known(times)

        def states(given: dict[str, Array]) -> Array:
            start, parameters = traced_inputs(model, given)

            def step(y: Array, t: Array) -> tuple[Array, Array]:
                return jnp.asarray(model.rhs(t, y, Parameters(parameters)), y.dtype).reshape(y.shape), y

            return lax.scan(step, start, jnp.arange(times[-1] + 1, dtype=start.dtype))[1][times.astype(int)]

        return states

    def check_times(self, times: np.ndarray) -> None:
        _require_whole(times, "An output time")

    def trajectories(self, y: np.ndarray, p: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, Orbits]:
        return self._iteration.trajectories(y, p, times)

    def kernel_uses(self, y: np.ndarray, p: np.ndarray) -> dict[str, Callable[[], object]]:
        iteration, ones = self._iteration, np.ones_like(y)
        start = self.start(y, p, np.ones(1))
        frame = Frame(ones, ones < 0, ones < 0, self.space.angles, np.ones(1))
        uses: dict[str, Callable[[], object]] = {}
        for variant, orbits in ("", start), ("-logarithms", replace(start, sign=ones)):
            track, section = Track.of(orbits, start.forcing), Section(start.forcing)
            lap = Lap(*np.ones((5, 1)))
            uses["simulate" + variant] = functools.partial(
                iteration.record, orbits.unwatched(), np.ones(1), is_simulation=True
            )
            uses["traps" + variant] = functools.partial(
                self.advance, orbits, 1, traps=Ellipsoids(y.T, np.eye(len(y))[None])
            )
            uses["returns" + variant] = functools.partial(
                self.recurrent.close_returns, track, frame, section, np.ones(1), 1, None
            )
            uses["cycles" + variant] = functools.partial(
                self.recurrent.shoot, orbits, replace(frame, scale=0 * ones), section, lap
            )
            uses["tangents" + variant] = functools.partial(
                self.advance, orbits.with_tangents(ones, frame.axes()), 1
            )
        return uses

    def eventual(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return p, forcing_of(self._iteration, self.model, p)

    def start(self, y: np.ndarray, p: np.ndarray, forcing: np.ndarray) -> MapOrbits:
        return MapOrbits.of(y, p, forcing).watched()

    def advance(
        self,
        orbits: MapOrbits,
        max_steps: ArrayLike,
        until: ArrayLike = NEVER,
        traps: Ellipsoids | None = None,
    ) -> MapOrbits:
        return self._iteration.advance(orbits, max_steps, until, traps)

    def stretched(
        self,
        orbits: MapOrbits,
        origin: np.ndarray | float,
        span: np.ndarray,
        blocks: range,
        max_steps: np.ndarray,
    ) -> Stretches:
        afresh = orbits.with_tangents(orbits.tangents.scale, orbits.tangents.basis)
        return self._iteration.stretched(afresh, origin + blocks[0] * span, span, len(blocks), max_steps)

    def copies(self, orbits: MapOrbits, share: np.ndarray) -> MapOrbits:
        return orbits.scaled(1 - _COPY_SPREAD * share)

    def twins(self, orbits: MapOrbits, mean_step: np.ndarray) -> MapOrbits:
        return orbits.scaled(1 - _TWIN_OFFSET)

    def typical(self, orbits: MapOrbits) -> MapOrbits:
        return orbits.shaken(True)

    def scatter(self, y: np.ndarray, p: np.ndarray, forcing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.arange(1, _SCATTERED + 1)
        states = self._iteration.record(self.typical(MapOrbits.of(y, p, forcing)), steps)[0]
        return states.transpose(2, 0, 1), np.tile(steps.astype(float), (len(forcing), 1))

    def after_window(self, track: Track) -> Orbits:
        """Rounding may also put a single state on a zero that repels it. The rules would take it to be absent."""
        orbits = cast(MapOrbits, track.orbits)
        fallen = track.held & (track.peak > 0) & ~orbits.dithered
        which = np.flatnonzero(fallen.any(axis=0))
        if which.size:
            slopes = self.steady.jacobian(orbits.t[which], orbits.state[:, which], orbits.p[:, which])
            which = which[(fallen[:, which] & (abs(np.einsum("iis->is", slopes)) > 1)).any(axis=0)]
        if not which.size:
            return orbits
        return track.orbits.updated(which, self.released(track[which], track.peak[:, which], None)[0])

    def released(
        self, track: Track, scale: np.ndarray, modes: np.ndarray | None
    ) -> tuple[Orbits, np.ndarray]:
        """An orbit that rounding has put on a repeller begins again, dithered."""
        orbits = cast(MapOrbits, track.orbits)
        start = MapOrbits.of(track.origin, orbits.p, track.forcing)
        again = ~orbits.dithered
        if again.any():
            again[again] = ~has_landed_in_earnest(self._iteration, start[again])
        phase_zero = orbits.t + -orbits.t % np.maximum(track.forcing, 1)
        restarted = replace(start.shaken(True).watched(), t=phase_zero, steps=orbits.steps)
        return orbits.updated(again, restarted[again]), again

    def keeps_growing(self, track: Track, rates: np.ndarray) -> np.ndarray:
        """A map's steps cost the same at any size, so a copy goes all the way to the fixed bound."""
        orbits, rate = cast(MapOrbits, track.orbits), rates.max(axis=0)
        leader = np.arange(len(rates))[:, None] == rates.argmax(axis=0)
        going = _E_FOLDINGS[-1] / rate < _MOST_GROWTH_STEPS
        for gain in _E_FOLDINGS:
            before = (orbits.size * leader).sum(axis=0)
            orbits = self.advance(orbits, np.where(going, gain / rate, 0))
            going &= (orbits.size * leader).sum(axis=0) > before * np.exp(gain / 2)
        return orbits.status == Status.ESCAPED

    def running_totals(self) -> np.ndarray:
        return self._iteration.backend.once("running totals", self._find_running_totals)

    def without_running_totals(self) -> System:
        model, totals = self.model, self.running_totals()[:, 0]

        def frozen(t: Array, y: Array, p: Values) -> Array:
            return jnp.where(totals, y, jnp.ravel(jnp.asarray(model.rhs(t, y, p))))

        return self.of(changed(model, rhs=frozen), self.settings, self.device, self._iteration.crew)

    def _find_running_totals(self) -> np.ndarray:
        """Such a state is read only by its own equation, which has the slope 1 in it at some random points."""
        pattern, size = self._iteration.backend.pattern(), self.space.size
        if isinstance(pattern, str):
            return super().running_totals()
        is_private = ~(pattern & ~np.eye(size, dtype=bool)).any(axis=0) & ~self.space.angles[:, 0]
        if size == 1 or not is_private.any():
            return super().running_totals()
        random = np.random.default_rng(0)
        y = np.exp(random.uniform(-_PROBED_DECADES, _PROBED_DECADES, (size, _PROBES)) * np.log(10))
        slopes = self.steady.jacobian(
            0.0, y, random.uniform(0.1, 0.9, (len(scalar_parameters(self.model)), _PROBES))
        )
        return (is_private & (np.einsum("iis->is", slopes) == 1).all(axis=1))[:, None]


def _refuse_solver_options(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(
                f"The model is a map, whose steps need no solver and have no tolerance. Leave out {name}."
            )


def _require_whole(times: np.ndarray, what: str) -> None:
    broken = times[times != np.round(times)]
    if broken.size:
        raise InputError(
            f"{what} must be a whole number, since t counts the steps of a map, but it is {broken[0]:.10g}."
        )

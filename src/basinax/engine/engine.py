"""The host's side of the engine: it hands lanes to the kernel that suits each, until they stop."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import numpy as np

from ..models.model import Model
from .devices import Profile, profile_of
from .field import field_of
from .lanes import Lanes, Status
from .pool import MOST_TRAPS, SLOTS, Pool, padded
from .review import answer_alerts, next_review, review
from .rosenbrock import Rodas5P, columns
from .settings import Settings
from .solvers import LaneByLane, RungeKutta
from .stepping import Variant

NEVER = 1e290
_compiling = threading.RLock()


class Cancelled(Exception):
    """The run was stopped from another thread."""


@dataclass(frozen=True)
class Ellipsoids:
    """The regions |shape (y - centre)| < 1, in which a lane stops."""

    centres: np.ndarray  # (trap, state)
    shapes: np.ndarray  # (trap, state, state), upper triangular


class Engine:
    """Integrates one model on one device. Threads may share it."""

    def __init__(self, model: Model, settings: Settings, device: Any = None, profile: Profile | None = None):
        self.settings = settings
        self.dtype = np.dtype(settings.precision)
        self.device = device or jax.local_devices()[0]
        self.profile = profile or profile_of(self.device)
        self.cancelled = threading.Event()
        with self.context(), _compiling:
            self.field = field_of(model)
        self.atol = np.where(self.field.populations, 0.0, settings.atol or 0.0)
        # Extrapolating from one return to the next needs smooth rates, and a solver whose errors we know.
        self.takes_shortcuts = settings.switches_solver and not self.field.switches

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        """Our precision and device, for this thread alone."""
        with (
            jax.enable_x64(self.dtype == np.float64),
            jax.default_device(self.device),
            np.errstate(all="ignore"),
        ):
            yield

    def start(self, y: np.ndarray, p: np.ndarray) -> Lanes:
        count = y.shape[1]
        return Lanes(
            y=y.copy(),
            sign=np.zeros(y.shape),
            p=p,
            t=np.zeros(count),
            h=np.zeros(count),
            status=np.zeros(count, np.int8),
            steps=np.zeros(count),
            rtol=np.full(count, self.settings.rtol),
            atol=np.repeat(self.atol, count, axis=1),
            floor=np.zeros(y.shape),
            end=np.full(count, self.settings.max_time or NEVER),
            longest=np.full(count, np.inf),
            stiff=np.full(count, self._solver_is_implicit()),
            reviewed=np.zeros((2, count)),
        )

    def advance(
        self,
        lanes: Lanes,
        steps: Any,
        traps: Ellipsoids | None = None,
        outputs: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """Run each lane that has not ended for at most `steps` steps, or to its end, section or trap.

        `outputs` is up to `SLOTS` times, with a (sample, time, state) array for the states at those times.
        """
        last = lanes.steps + steps
        lanes.status[~lanes.ended] = Status.PAUSED
        shared = self._shared(traps, outputs)
        while (active := (lanes.status == Status.PAUSED) & (lanes.steps < last)).any():
            due = next_review(lanes)
            fuel = np.minimum(last, due) - lanes.steps
            kinds = np.where(active, 2 * lanes.stiff + lanes.sign.any(axis=0), -1)
            for kind in range(kinds.max() + 1):
                if (indices := np.flatnonzero(kinds == kind)).size:
                    pool = self.pool(self._variant(lanes, kind >= 2, kind % 2 == 1, outputs is not None))
                    self._run(pool, lanes, indices, fuel, shared, outputs and outputs[1])
            self._attend(lanes, lanes.status == Status.ALERT, answer_alerts)
            self._attend(lanes, (lanes.steps >= due) & ~lanes.ended, review)

    def rates(self, t: Any, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.across("rates", self.field.rates, np.broadcast_to(t, y.shape[1]), y, p)[0]

    def linearise(
        self, t: Any, y: np.ndarray, p: np.ndarray, sign: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rates (state, sample) and the Jacobian (row, column, sample)."""

        def both(t: Any, y: Any, *rest: Any) -> tuple[Any, Any]:
            return self.field.rates(t, y, *rest), columns(lambda y: self.field.rates(t, y, *rest), y)

        signs = () if sign is None or not sign.any() else (sign,)
        rates, jacobian = self.across(
            ("linear", len(signs)), both, np.broadcast_to(t, y.shape[1]), y, p, *signs
        )
        return rates, jacobian.swapaxes(0, 1)

    def across(self, name: Any, function: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
        """A tile function over any number of samples, in batches of one size so that it compiles once."""
        width = max(8, min(1024, 2**17 // self.field.size**2)) * (1 if self.profile.on_cpu else 64)
        count, parts = arrays[0].shape[-1], []
        with self.context():
            for first in range(0, max(count, 1), width):
                batch = [np.zeros((*array.shape[:-1], width), self.dtype) for array in arrays]
                for buffer, array in zip(batch, arrays, strict=True):
                    buffer[..., : count - first] = array[..., first : first + width]
                compiled = self.compiled(name, function, batch)
                parts.append(jax.tree.leaves(compiled(*batch)))
        return [
            np.concatenate(results, axis=-1, dtype=float)[..., :count] for results in zip(*parts, strict=True)
        ]

    def pool(self, variant: Variant) -> Pool:
        key = variant, self.profile
        return self.field.compiled.get(key) or self.field.compiled.setdefault(key, Pool(self.field, *key))

    def compiled(self, name: Any, function: Any, arguments: Any) -> Any:
        """Compile once, however many threads ask at the same moment."""
        key = name, self.device, self.profile
        if key not in self.field.compiled:
            with _compiling:
                lock = self.field.compiled.setdefault((key, "lock"), threading.Lock())
            with lock:
                if key not in self.field.compiled:
                    jitted = jax.jit(function, compiler_options=self.profile.compiler_options)
                    self.field.compiled[key] = jitted.lower(*arguments).compile()
        return self.field.compiled[key]

    def _run(
        self, pool: Pool, lanes: Lanes, indices: np.ndarray, fuel: np.ndarray, shared: Any, states: Any
    ) -> None:
        moving = np.zeros((pool.moving.rows, pool.capacity), self.dtype)
        fixed = np.zeros((pool.fixed.rows, pool.capacity), self.dtype)
        views = pool.moving.unpack(moving) | pool.fixed.unpack(fixed)
        own = {"slope": 0, "aim": np.inf, "status": -1}
        rows = {name: fuel if name == "fuel" else getattr(lanes, name) for name in views if name not in own}
        for name in own.keys() & views.keys():
            views[name][:] = own[name]
        with self.context():
            for first in range(0, len(indices), pool.capacity):
                if self.cancelled.is_set():
                    raise Cancelled
                batch: Any = indices[first : first + pool.capacity]
                count = len(batch)
                if batch[-1] - batch[0] == count - 1:
                    batch = slice(batch[0], batch[-1] + 1)
                for name, row in rows.items():
                    views[name][..., :count] = row[..., batch]
                arguments = moving, fixed, np.int32(count), shared
                packed, outputs = self.compiled(pool, pool.drain, arguments)(*arguments)
                result = pool.moving.unpack(np.asarray(packed)[:, :count])
                if states is not None:
                    slots = np.arange(states.shape[1])
                    filled = (lanes.slot[batch, None] <= slots) & (slots < result["slot"][:, None])
                    found = np.asarray(outputs)[:count, : len(slots)]
                    states[batch] = (
                        found if filled.all() else np.where(filled[..., None], found, states[batch])
                    )
                lanes.steps[batch] += fuel[batch] - result.pop("fuel")
                for name in result.keys() - {"slope", "aim"}:
                    getattr(lanes, name)[..., batch] = result[name]

    def _attend(self, lanes: Lanes, which: np.ndarray, action: Callable[["Engine", Lanes], None]) -> None:
        if which.any():
            part = lanes[which]
            with np.errstate(all="ignore"):
                action(self, part)
            lanes[which] = part

    def _variant(self, lanes: Lanes, stiff: bool, logarithms: bool, outputs: bool) -> Variant:
        solver, tangents = self.settings.solver, lanes.basis is not None
        if stiff and (tangents or self.settings.switches_solver):
            solver = Rodas5P()
        elif tangents:
            solver = RungeKutta(diffrax.Dopri8, rolled=True)
        elif isinstance(solver, RungeKutta) and (logarithms or self.field.heavy):
            solver = dataclasses.replace(solver, rolled=True)
        return Variant(
            solver,
            stiff,
            logarithms,
            lanes.low is not None,
            lanes.trap is not None and not tangents,
            tangents,
            outputs,
        )

    def _shared(self, traps: Ellipsoids | None, outputs: Any) -> dict[str, Any]:
        # With the user's atol, a floor only marks that a state has changed sign.
        share = 0.1 if self.settings.atol is None else 1e-20
        if outputs:
            largest = 1e-8 * float(np.finfo(self.dtype).max)
            shared = {"times": padded(outputs[0], SLOTS, self.dtype), "slots": np.int32(len(outputs[0]))}
            return shared | {"ceiling": self.dtype.type(largest), "share": self.dtype.type(share)}
        n = self.field.size
        traps = traps or Ellipsoids(np.empty((0, n)), np.empty((0, n, n)))
        room = max(1, min(MOST_TRAPS, 2**16 // n**2))
        return {
            "centres": padded(traps.centres[:room], room, self.dtype),
            "shapes": padded(traps.shapes[:room], room, self.dtype),
            "trap_count": np.int32(min(room, len(traps.centres))),
            "ceiling": np.float64(1e100),
            "share": np.float64(share),
        }

    def _solver_is_implicit(self) -> bool:
        solver: Any = self.settings.solver
        if not isinstance(solver, LaneByLane):
            return isinstance(solver, Rodas5P)
        while hasattr(solver, "solver"):
            solver = solver.solver
        return isinstance(solver, diffrax.AbstractImplicitSolver)

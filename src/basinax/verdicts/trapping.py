"""Regions that a stable equilibrium traps: level sets of its quadratic Lyapunov function.

With A'P + PA = -I and V = e'Pe, the full equations give V' = -|e|^2 + 2 e'P r, where r is the nonlinear
remainder. So V falls wherever 2|P r| < |e|. That is tested, with a margin, at points on the level set
and on the straight way in from the sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..engine.derivatives import Derivatives
from ..numerics.linear import fastest_rate, matrices, restricted, solve
from ..systems.roots import rounding_noise

# These decide verdicts. Offsets are in units of the scale.
MARGIN = 0.6  # of the bound, which leaves room for the points between those that are tested
CLEARANCE = 0.9  # of a population's size, by which the level set may reach towards zero
ARRIVED = 1e-7  # an offset within which a face or its feeding no longer matters
FINEST = 1e-9  # on a level set within rounding error of the root, any remainder would pass
WAY_IN = 0.3 ** np.arange(
    10
)  # it is checked at every scale, since a threshold may lie far inside the level set
_LARGEST_KRONECKER = 6  # states
_PARALLEL = 1 - 1e-12  # the squared cosine between two directions
_ALL_BUT_THERE = 1e-100


@dataclass
class Quadratic:
    """V for a batch of roots. Arrays are (sample, ...), and offsets are in units of `scale`."""

    flow: Derivatives
    root: np.ndarray
    p: np.ndarray
    scale: np.ndarray
    free: np.ndarray  # the states that may move
    rate: np.ndarray
    matrix: np.ndarray
    noise: np.ndarray
    form: np.ndarray  # P
    axes: np.ndarray  # takes the unit sphere to V = 1

    @classmethod
    def at(
        cls,
        flow: Derivatives,
        root: np.ndarray,
        p: np.ndarray,
        jacobian: np.ndarray,
        scale: np.ndarray,
        held: np.ndarray,
    ) -> "Quadratic":
        matrix = matrices(jacobian, scale)
        rate = fastest_rate(restricted(matrix, held, 0.0))
        matrix = restricted(matrix / rate[:, None, None], held, -1.0)
        form, noise = lyapunov_form(matrix), (rounding_noise(jacobian, root) / scale / rate).T
        return cls(flow, root.T, p.T, scale.T, ~held.T, rate, matrix, noise, form, _axes(form))

    def with_form(self, form: np.ndarray) -> "Quadratic":
        return replace(self, form=form, axes=_axes(form))

    def radius(self, offset: np.ndarray) -> np.ndarray:
        """The square root of V."""
        return np.sqrt(np.einsum("si,sij,sj->s", offset, self.form, offset))

    def feasible(self, offsets: np.ndarray) -> np.ndarray:
        """Offsets (sample, point, state), reflected to the side of each face that orbits can reach."""
        absent = self.flow.field.populations.T & (self.root == 0)
        return np.where(absent[:, None], abs(offsets), offsets) * self.free[:, None]

    def remainder(self, offsets: np.ndarray) -> np.ndarray:
        count, points, size = offsets.shape
        y = (self.root[:, None] + offsets * self.scale[:, None]).reshape(-1, size).T
        rates = self.flow.rates(0.0, y, np.repeat(self.p.T, points, axis=1)).T.reshape(count, points, size)
        remainder = rates / (self.scale * self.rate[:, None])[:, None] - offsets @ self.matrix.mT
        remainder = np.where(abs(remainder) <= self.noise[:, None], 0, remainder)
        if not _has_triggers(self.flow):
            return remainder
        root, p = (np.repeat(array.T, points, axis=1) for array in (self.root, self.p))
        return np.where(
            meets_a_trigger(self.flow, root, y - root, p).reshape(count, points, 1), np.nan, remainder
        )

    def falls_at(self, offsets: np.ndarray) -> np.ndarray:
        """Whether the bound shows that V falls at each of (sample, point, state)."""
        offsets = self.feasible(offsets)
        push = self.remainder(offsets) @ self.form
        squares = np.einsum("spi,spi->sp", offsets, offsets)
        return 4 * np.einsum("spi,spi->sp", push, push) <= MARGIN**2 * squares

    def feasible_radius(self) -> np.ndarray:
        """The largest level set in which no population can cross zero, and nothing jumps."""
        populations = self.flow.field.populations.T & self.free
        absent = populations & (self.root == 0)
        widths = np.linalg.norm(self.axes, axis=2) * self.scale
        room = np.where(populations & ~absent, CLEARANCE * self.root / widths, np.inf).min(axis=1)
        coupling = self.matrix * (1 - np.eye(self.root.shape[1]))
        pushed = np.where(absent[:, None, :], coupling < 0, coupling != 0).any(axis=2)
        return np.where((absent & pushed).any(axis=1), 0, np.minimum(room, self.smooth_radius()))

    def smooth_radius(self) -> np.ndarray:
        """Half the way to the nearest jump or event. Sampled points could miss one that only clips the level set."""
        field = self.flow.field
        if not field.may_jump or not field.switches.count:
            return np.full(len(self.root), np.inf)
        margins, gradients = self.flow.margins(self.root.T, self.p.T)
        normals = np.nan_to_num(gradients.T) * (self.scale * self.free)[:, None]
        radii = np.nan_to_num(0.5 * abs(margins.T) / np.linalg.norm(normals @ self.axes, axis=2), nan=np.inf)
        # A switch through the root does no harm if orbits cannot cross it. A jump there shows in the remainder.
        rates, absent = normals @ self.matrix, field.populations.T & (self.root == 0)
        parallel = (rates * normals).sum(axis=2) ** 2 >= _PARALLEL * (rates**2).sum(axis=2) * (
            normals**2
        ).sum(axis=2)
        harmless = parallel | ((normals == 0) | absent[:, None]).all(axis=2) | ~field.switches.in_triggers
        counted = field.switches.stateful & (field.switches.in_triggers | ~field.switches.kinks)
        return np.where(counted & ~((margins.T == 0) & harmless), radii, np.inf).min(axis=1)


def meets_a_trigger(flow: Derivatives, root: np.ndarray, offset: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Whether some test differs at the two ends of the way to the root. One that holds only on it never will."""
    if not _has_triggers(flow):
        return np.zeros(root.shape[1], bool)
    return (flow.triggers(root + offset, p) != flow.triggers(root + _ALL_BUT_THERE * offset, p)).any(axis=0)


def _has_triggers(flow: Derivatives) -> bool:
    return bool(flow.field.events or flow.name)


def is_trapped(quadratic: Quadratic, y: np.ndarray) -> np.ndarray:
    """Whether the level set through each `y` (state, sample) is a trap."""
    size = len(y)
    offset = (y.T - quadratic.root) / quadratic.scale
    arrived = abs(offset).max(axis=1) < ARRIVED
    radius = quadratic.radius(offset)
    least = FINEST / abs(quadratic.axes).max(axis=(1, 2))
    sphere = np.vstack([np.eye(size), directions(size, 4 if size > 1 else 0)])
    shell = np.vstack([sphere, -sphere]) @ quadratic.axes.mT * np.maximum(radius, least)[:, None, None]
    inward = offset[:, None] * WAY_IN[:, None]
    inward = np.where(abs(inward).max(axis=2, keepdims=True) < FINEST, 0, inward)
    falls = quadratic.falls_at(np.concatenate([shell, inward], axis=1)).all(axis=1)
    return falls & np.where(
        arrived, radius <= quadratic.smooth_radius(), radius < quadratic.feasible_radius()
    )


def directions(size: int, count: int) -> np.ndarray:
    normal = np.random.default_rng(size).normal(size=(count, size))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def _axes(form: np.ndarray) -> np.ndarray:
    usable = np.isfinite(form).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(usable[:, None, None], form, 0))
    return vectors / np.sqrt(values)[:, None]


def lyapunov_form(matrix: np.ndarray, decay: np.ndarray | None = None) -> np.ndarray:
    """P with A'P + PA = -Q, for each A. By default Q, the `decay`, is the identity."""
    count, size = matrix.shape[:2]
    decay = np.eye(size) if decay is None else decay
    if size > _LARGEST_KRONECKER:
        from scipy.linalg import solve_continuous_lyapunov

        return np.array([solve_continuous_lyapunov(a.T, -decay) for a in matrix])
    # SciPy takes one matrix at a time, which is too slow for a scan. Solve for P's upper triangle instead.
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    product = np.einsum("kia,sab->sibk", basis, matrix, optimize=True)
    system = product[:, rows, columns] + product[:, columns, rows]
    entries = solve(system, np.broadcast_to(-decay[rows, columns], (count, len(rows))))
    form = np.empty_like(matrix)
    form[:, rows, columns] = form[:, columns, rows] = entries
    return form

"""The kind of a bifurcation of a periodic orbit, from the derivatives of the map that makes one lap.

The coefficients are those of Kuznetsov, Elements of Applied Bifurcation Theory, for maps.
"""

from dataclasses import replace

import numpy as np

from ..curve import Point
from ..findings import Bifurcation
from ..normal_forms import at_equilibrium, criticality_of
from .orbit_curve import OrbitCurve

# A multiplier this near the real axis is real, and two that are this near each other coincide.
_COINCIDENT = 1e-5
# A quadratic term below this share of the cubic one is absent, as symmetry makes it.
_ABSENT = 1e-5


class Lap:
    """The map that takes the first point of an orbit once round it."""

    def __init__(self, curve: OrbitCurve, u: np.ndarray) -> None:
        self._curve = curve
        self.y, self.p = curve.unpack(u)
        self.unit = curve.slopes(self.y)[0]
        self._jacobians = np.nan_to_num(curve.steps(u).jacobians, posinf=0, neginf=0)
        self.matrix = self.carried(np.eye(len(self.unit)))[-1]

    def carried(self, vector: np.ndarray, sources: np.ndarray | None = None) -> np.ndarray:
        """A tangent at each point, and back at the first. Each step adds its source, if there are any."""
        found = [vector]
        for index, jacobian in enumerate(self._jacobians):
            found.append(jacobian @ found[-1] + (0 if sources is None else sources[index]))
        return np.array(found)

    def second(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._bent(self.carried(a), self.carried(b))[-1]

    def third(self, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        """By the chain rule."""
        a, b, c = map(self.carried, (a, b, c))
        sources = self._form(a, b, c)
        for one, two, three in (a, b, c), (b, c, a), (c, a, b):
            sources = sources + self._form(one, self._bent(two, three))
        return self.carried(0 * sources[0], sources)[-1]

    def eigenvectors(self, multiplier: complex) -> tuple[np.ndarray, np.ndarray]:
        """The right one, of length 1, and the left one, whose inner product with it is 1."""
        left, _, right = np.linalg.svd(self._balanced(multiplier))
        v = right[-1].conj() * self.unit
        v = v / np.linalg.norm(v) * np.sign(v[abs(v).argmax()].real or 1)
        w = left[:, -1] / self.unit
        return v, w / np.conj(np.vdot(w, v))

    def response(self, multiplier: complex, push: np.ndarray) -> np.ndarray:
        """The solution x of (multiplier - A) x = push."""
        return -np.linalg.lstsq(self._balanced(multiplier), push / self.unit)[0] * self.unit

    def _balanced(self, multiplier: complex) -> np.ndarray:
        return self.matrix * self.unit / self.unit[:, None] - multiplier * np.eye(len(self.unit))

    def _bent(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        sources = self._form(a, b)
        return self.carried(0 * sources[0], sources)

    def _form(self, *tangents: np.ndarray) -> np.ndarray:
        study = self._curve.plane.study
        return study.forms(self._curve.times, self.y.T, self.p, *(each[:-1].T for each in tangents)).T


def at_multiplier(point: Point, multiplier: complex, turns: bool) -> Bifurcation:
    """The bifurcation at which this multiplier lies on the unit circle. `turns` says whether the parameter turns back."""
    curve, lap = point.curve, Lap(point.curve, point.u)
    count = int((abs(np.exp(point.modes) - multiplier) < _COINCIDENT).sum())
    found = Bifurcation("", lap.p, lap.y[0], period=curve.period, multiplicity=max(count, 1))
    if abs(multiplier.imag) > _COINCIDENT:
        return _neimark_sacker(lap, found, abs(np.angle(multiplier)))
    if multiplier.real < 0:
        return _flip(lap, found)
    if curve.is_of_fixed_points:
        return replace(at_equilibrium(curve.plane, lap.y[0], lap.p, 0, lap.unit), period=1)
    v, w = lap.eigenvectors(1)
    length = 1 / np.linalg.norm(v / lap.unit)
    is_symmetric = abs(w @ lap.second(v, v)) < _ABSENT * abs(w @ lap.third(v, v, v)) * length
    kind = "fold" if turns else "pitchfork" if is_symmetric else "transcritical"
    return replace(found, kind="cycle-" + kind, vector=v)


def _flip(lap: Lap, found: Bifurcation) -> Bifurcation:
    v, w = lap.eigenvectors(-1)
    found = replace(found, kind="period-doubling", vector=v)
    if found.multiplicity > 1:
        return found
    forms = lap.third(v, v, v) / 6, lap.second(v, lap.response(1, lap.second(v, v))) / 2
    return _with_criticality(found, -np.array([w @ form for form in forms]))


def _neimark_sacker(lap: Lap, found: Bifurcation, angle: float) -> Bifurcation:
    multiplier = np.exp(1j * angle)
    q, w = lap.eigenvectors(multiplier)
    found = replace(found, kind="neimark-sacker", frequency=angle / found.period, vector=q)
    if found.multiplicity > 1:
        return found
    if min(abs(multiplier**3 - 1), abs(multiplier**4 - 1)) < _COINCIDENT:
        # At a strong resonance, the coefficient does not say what is born.
        return replace(found, criticality="degenerate")
    forms = (
        lap.third(q, q, q.conj()),
        2 * lap.second(q, lap.response(1, lap.second(q, q.conj()))),
        lap.second(q.conj(), lap.response(multiplier**2, lap.second(q, q))),
    )
    return _with_criticality(found, np.array([np.vdot(w, form) for form in forms]) / (2 * multiplier))


def _with_criticality(found: Bifurcation, terms: np.ndarray) -> Bifurcation:
    return replace(found, criticality=criticality_of(terms), lyapunov_coefficient=terms.sum().real)

"""From verdicts to outcomes: the verdicts that are the same set in state space."""

import numpy as np

from ..engine.space import wrapped
from ..systems.ode.field import Field
from ..systems.ode.flow import Flow
from ..systems.roots import find_root
from .clouds import Cloud, trace
from .table import Kind, Verdicts, mixture

_BATCH = 64
_WALK, _MOST_FAMILIES = 8, 32


def group(
    flow: Flow, verdicts: Verdicts, point: np.ndarray, p: np.ndarray, forcing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Verdicts]:
    """Group the verdicts within each `point`, which numbers their parameter sets.

    Returns each verdict's outcome, each outcome's first verdict, and the outcomes in canonical order. Grouping
    the outcomes of separate chunks gives the same as grouping all their verdicts at once.
    """
    with np.errstate(all="ignore"):
        field = flow.field
        # The representative of an outcome is the first in this order, which the samples' order does not touch.
        keys = *np.nan_to_num(verdicts.state[::-1]), verdicts.stability, verdicts.kind, point
        order = np.lexsort((np.nan_to_num(verdicts.period), *keys))
        v, p, forcing = verdicts[order], p[:, order], forcing[order]
        placed = ((v.kind <= Kind.CYCLE) & ~v.continuum) | (
            (v.kind == Kind.UNBOUNDED) & (v.resolution[0] >= 0)
        )
        family = (v.kind == Kind.EQUILIBRIUM) & v.continuum & (forcing == 0)
        rotates = field.angles & (v.high - v.low >= field.turns)
        alive = v.survivors & field.populations & ~family & ~placed
        label = np.zeros(len(v), int)
        for key in (point[order], v.kind, v.stability, v.given_totals, v.continuum, *alive, *rotates):
            label = split(label, key.astype(float), np.zeros(len(v)))
        for value, resolution in _features(v, field, placed):
            label = split(label, value, resolution)
        aperiodic = np.isin(v.kind, (Kind.TORUS, Kind.CHAOS)) & ~v.continuum
        # No walk through roots of the rates joins those that slide, so they stay together.
        for members in _members(label, aperiodic | (family & ~np.isneginf(v.exponents).any(axis=0))):
            tell_apart = _by_cloud if aperiodic[members[0]] else _by_walking
            label[members] = label.max() + 1 + tell_apart(flow, v[members], p[:, members], forcing[members])

        _, first, label = np.unique(label, return_index=True, return_inverse=True)
        outcomes = v[first]
        np.bitwise_or.at(outcomes.reason, label, v.reason)
        wide = np.flatnonzero(v.continuum | aperiodic)
        np.minimum.at(outcomes.low.T, label[wide], v.low.T[wide])
        np.maximum.at(outcomes.high.T, label[wide], v.high.T[wide])
        rank = _canonical_order(outcomes, point[order][first])
        labels = np.empty(len(v), int)
        labels[order] = np.argsort(rank)[label]
        return labels, order[first[rank]], outcomes[rank]


def _canonical_order(outcomes: Verdicts, point: np.ndarray) -> np.ndarray:
    """Attractors first, then by kind and by position. Rounding error plays no part."""
    label = np.zeros(len(outcomes), int)
    for key in (point, outcomes.stability, outcomes.kind):
        label = split(label, key.astype(float), np.zeros(len(label)))
    blur = np.nan_to_num(
        np.where(np.isnan(outcomes.resolution), 0.1 * (outcomes.high - outcomes.low), outcomes.resolution)
    )
    for value, resolution in zip(np.nan_to_num(outcomes.low + outcomes.high) / 2, blur, strict=True):
        label = split(label, value, resolution)
    score = (np.nan_to_num(outcomes.state) * mixture(len(blur))).sum(axis=0)
    return np.lexsort((score, label))


def _features(v: Verdicts, field: Field, placed: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Values, with their resolutions, in which two different equilibria, cycles or saddle loops must differ."""
    loops = v.kind == Kind.HETEROCLINIC
    values = np.where(
        placed, np.where(np.isinf(v.resolution), 0, v.state), np.where(loops, v.low + v.high, 0)
    )
    resolutions = np.where(placed | loops, v.resolution, 0)
    features = [(np.nan_to_num(v.period * placed), np.nan_to_num(1e-5 * v.period))]
    for value, resolution, is_angle in zip(
        values / field.radians, resolutions / field.radians, field.angles[:, 0], strict=True
    ):
        waves = (np.cos(value), np.sin(value)) if is_angle else (value,)
        features += [(wave, resolution + 1e-9 * is_angle) for wave in waves]
    return features


def split(label: np.ndarray, value: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """Divide each group wherever its sorted values leave a gap. Groups stay in order."""
    if not len(value) or value.min() == value.max():
        return label
    order = np.lexsort((value, label))
    value, resolution = value[order], resolution[order]
    breaks = (np.diff(label[order]) != 0) | (np.diff(value) > resolution[1:] + resolution[:-1])
    result = np.empty_like(label)
    result[order] = np.concatenate([[0], np.cumsum(breaks)])
    return result


def _members(label: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    """The chosen verdicts by group, for the groups that have several."""
    indices = np.flatnonzero(chosen)
    indices = indices[np.argsort(label[indices], kind="stable")]
    return [part for part in np.split(indices, np.flatnonzero(np.diff(label[indices])) + 1) if len(part) > 1]


def _by_cloud(flow: Flow, v: Verdicts, p: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """Chaotic sets and tori are the same where their points mingle. Twins share all else."""
    clouds: list[Cloud] = []
    _, distinct, copies = np.unique(np.vstack([v.state, p]), axis=1, return_index=True, return_inverse=True)
    label = np.zeros(len(v), int)
    for batch in np.split(distinct, range(_BATCH, len(distinct), _BATCH)) if len(distinct) > 1 else ():
        states, times = trace(flow, v.state[:, batch], p[:, batch], forcing[batch])
        for at, index in enumerate(batch):
            own = states[:, at], times[at]
            label[index] = next((k for k, cloud in enumerate(clouds) if cloud.matches(*own)), len(clouds))
            if label[index] == len(clouds):
                clouds.append(Cloud.of(flow, v[np.array([index])], *own, forcing[index]))
    return label[distinct[copies.ravel()]]


def _by_walking(flow: Flow, v: Verdicts, p: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """Equilibria are in one family where one can walk from the one to the other through equilibria."""
    label = np.full(len(v), -1)
    scale = np.maximum(abs(v.state).max(axis=1, keepdims=True), 1e5 * v.resolution.max(axis=1, keepdims=True))
    for family in range(_MOST_FAMILIES):
        waiting = np.flatnonzero(label < 0)
        if not waiting.size:
            break
        # A straight walk may miss the far side of a curved family, so try the earlier families first.
        placed = np.flatnonzero(label >= 0)
        tried = np.concatenate([placed[:: len(placed) // 16 + 1], waiting])
        arrives = _walk(flow, v.state[:, tried], v.state[:, waiting[:1]], p[:, tried], scale)
        linked = label[tried[arrives]].max(initial=-1)
        label[np.intersect1d(tried[arrives], waiting)] = label[waiting[0]] = family if linked < 0 else linked
    return label + 1


def _walk(flow: Flow, y: np.ndarray, goal: np.ndarray, p: np.ndarray, scale: np.ndarray) -> np.ndarray:
    field, scale = flow.field, np.broadcast_to(scale, y.shape)
    on_course = np.ones(y.shape[1], bool)
    for remaining in range(_WALK, 0, -1):
        stride = wrapped(goal - y, field.turns) / remaining
        reach = scale * (2 * abs(stride / scale).max(axis=0) + 1e-6)
        y, found = find_root(flow, y + stride, p, scale, reach)
        on_course &= found & ~(field.populations & (y < -1e-9 * scale)).any(axis=0)
    return on_course

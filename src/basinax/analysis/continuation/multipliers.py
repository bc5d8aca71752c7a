"""The Floquet multipliers of a collocated cycle, as complex logarithms, without those that are 1 by construction."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import orth

from ...numerics.collocation import DEGREE, Mesh
from ...numerics.linear import eigenvalues, fastest_rate
from ...numerics.periodic_qr import STAGE_TIMES, log_eigenvalues, transitions
from .curve import Point, zero_between
from .cycle_chart import CycleChart

# A step spans so many times the fastest time scale. A mode as fast as that is then right to 3e-7 a step.
_REACH = 2.5
# Beyond so many steps, or so many entries of their matrices, modes that only decay are left unresolved. Their
# multipliers stay far below 1.
_MOST_STEPS = 1500
_MOST_ENTRIES = 40_000
# The modes that grow or turn may have so many.
_LIVELY_STEPS = 20_000
# A step that ends at a switch must see the rates before it, by this share of the period.
_EARLY = 1e-13
# This stands for the infinite slope of a root at an absent population.
_STEEPEST = 1e100


def steps_for(chart: CycleChart, mesh: Mesh, profile: np.ndarray, period: float, p: np.ndarray) -> np.ndarray:
    """The edges of steps that resolve the tangents. The mesh resolves only the cycle, and its modes may be faster."""
    jacobians = chart.linearise(period * mesh.gauss_points, chart.states(mesh.at_gauss_points(profile)), p)[1]
    spans = period * mesh.widths / _REACH
    needs = np.nan_to_num(fastest_rate(jacobians).reshape(-1, DEGREE).max(axis=1) * spans)
    most = min(_MOST_STEPS, _MOST_ENTRIES / len(chart.unit) ** 2)
    if needs.sum() > most:
        modes = np.nan_to_num(eigenvalues(jacobians[DEGREE // 2 :: DEGREE]), posinf=0, neginf=0)
        lively = np.maximum(modes.real, abs(modes.imag) * (modes.real > -abs(modes.imag))).max(axis=0) * spans
        needs = np.maximum(needs * most / needs.sum(), lively / max(1, lively.sum() / _LIVELY_STEPS))
    counts = np.append(0, np.maximum(np.ceil(needs), 1).cumsum())
    return np.interp(np.arange(counts[-1] + 1), counts, mesh.edges)


def log_multipliers(
    chart: CycleChart, mesh: Mesh, profile: np.ndarray, period: float, p: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those within the cycle's face, and those of the absent populations."""
    widths, size, study = np.diff(edges), len(chart.unit), chart.study
    places = (edges[:-1, None] + np.outer(widths, STAGE_TIMES)).ravel()
    states = chart.states(mesh.at(profile, places))
    rates, jacobians = chart.linearise(period * (places - _EARLY), states, p)
    jacobians = np.clip(jacobians, -_STEEPEST, _STEEPEST).reshape(len(widths), len(STAGE_TIMES), size, size)
    ends = slice(len(STAGE_TIMES) - 1, None, len(STAGE_TIMES))
    totals = study.structure.totals * chart.unit
    totals = totals / np.linalg.norm(totals, axis=1, keepdims=True)

    def of_block(block: np.ndarray, normals: np.ndarray) -> np.ndarray:
        if not block.any():
            return np.zeros(0, complex)
        maps = transitions(jacobians[:, :, block][..., block], period * widths)
        if normals.shape[1]:
            across = np.linalg.qr(normals[..., block].mT, "complete")[0][..., normals.shape[1] :]
            maps = across.mT @ maps @ np.roll(across, 1, axis=0)
        return log_eigenvalues(maps) if np.isfinite(maps).all() else np.full(maps.shape[1], np.nan + 0j)

    # Each step's map is taken across the flow and within the totals, which removes the multipliers 1 exactly.
    held = (
        orth(totals[:, chart.present], 1e-9) if abs(totals[:, chart.present]).sum() > 1e-9 else totals[:, :0]
    )
    normals = (held.T @ totals) * (chart.slopes(states[ends]) / chart.unit)[:, None]
    if study.system.is_autonomous:
        normals = np.concatenate([normals, rates[ends, None]], axis=1)
    emptied = (
        orth((totals - held @ held.T @ totals).T, 1e-9).T[: len(totals) - held.shape[1]]
        if len(totals)
        else totals
    )
    invading = of_block(~chart.present, np.broadcast_to(emptied, (len(widths), *emptied.shape)))
    return of_block(chart.present, normals), invading


def log_distances(logarithms: np.ndarray, target: int) -> np.ndarray:
    """log(multiplier - target) for a target of 1 or -1, without overflow."""
    large = logarithms.real > 0
    small = np.exp(np.where(large, -logarithms, logarithms))
    return np.where(large, logarithms + np.log(1 - target * small), np.log(small - target))


def characteristic(logarithms: np.ndarray, target: int, reference: float) -> float:
    """The product of (multiplier - target) over e^reference. It is smooth, and changes sign as one passes through."""
    total = log_distances(logarithms, target).sum()
    return float(np.exp(np.minimum(total.real - reference, 700)) * np.cos(total.imag))


def test_for(before: Point, after: Point, target: int, exact: float) -> Callable[[Point], float]:
    """The `characteristic` between two points. It is zero wherever a multiplier is within `exact` of the target."""
    reference = max(log_distances(end.modes, target).real.sum() for end in (before, after))

    def test(point: Point) -> float:
        nearest = np.exp(log_distances(point.modes, target).real.min(initial=0))
        return characteristic(point.modes, target, reference) if nearest > exact else 0.0

    return test


def through(before: Point, after: Point, target: int, exact: float) -> Point | None:
    """The point between two others at which a multiplier passes through 1 or -1."""
    return zero_between(before, after, test_for(before, after, target, exact))

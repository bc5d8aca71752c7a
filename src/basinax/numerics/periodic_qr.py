"""The eigenvalues of a long product of matrices, each to its own relative accuracy, and the factors of a flow."""

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg.lapack import dgeqrf, dorgqr

from .linear import general_basis

# A product is multiplied out if its singular values lie within so many e-foldings. That costs four digits.
_MOST_SPREAD = 9.0
# The basis may turn by this much across a split, and the turn be dropped.
_LINED_UP = 1e-13
_MOST_SWEEPS = 24
# So many stages give the order 11, to match the collocation.
_STAGES = 6


def _radau() -> tuple[np.ndarray, np.ndarray]:
    """The stages' times and weights in the Radau IIA method. Unlike Gauss's, it damps modes too fast to resolve."""
    times = (1 + np.real(legendre.legroots([0] * (_STAGES - 1) + [-1, 1]))) / 2
    powers = np.arange(1, _STAGES + 1)
    return times, (times[:, None] ** powers / powers) @ np.linalg.inv(times[:, None] ** (powers - 1))


STAGE_TIMES, _WEIGHTS = _radau()


def transitions(jacobians: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """The matrices that carry v' = J v over each step, from J (step, stage, row, column) at the `STAGE_TIMES`."""
    count, _, size, _ = jacobians.shape
    scaled = (durations[:, None, None, None] * jacobians).transpose(0, 2, 1, 3)
    coupling = (scaled[:, None] * _WEIGHTS[:, None, :, None]).reshape(count, _STAGES * size, _STAGES * size)
    starts = np.broadcast_to(np.tile(np.eye(size), (_STAGES, 1)), (count, _STAGES * size, size))
    return np.linalg.solve(np.eye(_STAGES * size) - coupling, starts)[:, (_STAGES - 1) * size :]


def log_eigenvalues(factors: np.ndarray) -> np.ndarray:
    """Their complex logarithms, by falling size, for the product in which `factors[0]` acts first.

    Orthogonal iteration makes every factor triangular, until eigenvalues of different sizes have come apart.
    Only those of like size are multiplied out. See Lust, Int. J. Bifurcation and Chaos 11 (2001).
    """
    size = factors.shape[-1]
    if size < 2:
        numbers = factors.reshape(len(factors), size)
        return np.log(abs(numbers)).sum(axis=0) + 1j * np.pi * ((numbers < 0).sum(axis=0) % 2)
    factors, logarithm = _merged(factors)
    end = general_basis(size)
    for _ in range(_MOST_SWEEPS):
        start = end
        triangles, end = _sweep(factors, start)
        turn, growth = start.T @ end, np.log(abs(np.einsum("kii->ki", triangles))).sum(axis=0)
        edges = [0, *(k for k in range(1, size) if abs(turn[k:, :k]).max() < _LINED_UP), size]
        clusters = list(map(slice, edges, edges[1:]))
        if all(np.ptp(growth[cluster]) < _MOST_SPREAD for cluster in clusters):
            break
    logarithms = logarithm + np.concatenate(
        [_multiplied_out([*triangles[:, c, c], turn[c, c]]) for c in clusters]
    )
    return logarithms[np.lexsort((-logarithms.imag, -logarithms.real))]


def _merged(factors: np.ndarray) -> tuple[np.ndarray, float]:
    """Fewer factors of norm 1, and the logarithm of what has been taken out. It only saves time."""
    logarithm = 0.0
    while True:
        norms = np.linalg.norm(factors, axis=(1, 2))
        factors, logarithm = factors / norms[:, None, None], logarithm + np.log(norms).sum()
        firsts = np.arange(0, len(factors) - 1, 2)
        products = factors[firsts + 1] @ factors[firsts]
        harmless = np.linalg.svd(products, compute_uv=False)[:, -1] > np.exp(-_MOST_SPREAD)
        if 8 * harmless.sum() < len(factors):
            return factors, logarithm
        factors[firsts[harmless]] = products[harmless]
        factors = np.delete(factors, firsts[harmless] + 1, axis=0)


def _sweep(factors: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    triangles = np.empty_like(factors)
    for index, factor in enumerate(factors):
        packed, reflectors, *_ = dgeqrf(factor @ basis)
        triangles[index], basis = packed, dorgqr(packed, reflectors)[0]
    return np.triu(triangles), basis


def _multiplied_out(blocks: list[np.ndarray]) -> np.ndarray:
    if len(blocks[0]) == 1:
        return log_eigenvalues(np.array(blocks))
    product, logarithm = np.eye(len(blocks[0])), 0.0
    for block in blocks:
        product = block @ product
        largest = abs(product).max()
        product, logarithm = product / largest, logarithm + np.log(largest)
    return logarithm + np.log(np.linalg.eigvals(product).astype(complex))

"""Roots that lie exactly on a jump, as sign(0) = 0 makes them. The Jacobian says nothing about those."""

from typing import NamedTuple

import numpy as np

from ..engine.derivatives import Derivatives

_ASIDE, _CLOSER = 1e-12, 1e-20  # in units of the scale
_KEPT = 0.5  # of a rate, from the one distance to the other. No continuous rate keeps that much


class OnJumps(NamedTuple):
    jumps: np.ndarray
    repels: np.ndarray  # the rates point away on some side
    attracts: np.ndarray  # they point back on every side
    aside: np.ndarray  # a state just off the jump


def on_jumps(flow: Derivatives, root: np.ndarray, p: np.ndarray, scale: np.ndarray) -> OnJumps:
    jumps, repels, attracts = np.zeros((3, root.shape[1]), bool)
    found = OnJumps(jumps, repels, attracts, root.copy())
    if not (flow.field.switches.jumps.any() and root.size):
        return found
    margins, gradients = flow.margins(root, p)
    normals = np.nan_to_num(gradients) * scale[:, None]
    lies = flow.field.switches.jumps[:, None] & (margins == 0) & normals.any(axis=0)
    inward = np.ones(root.shape[1], bool)
    for switch in np.flatnonzero(lies.any(axis=1)):
        normal = np.nan_to_num(normals[:, switch] / abs(normals[:, switch]).max(axis=0))
        for side in (normal, -normal):
            aside = root + _ASIDE * side * scale
            closer = np.where(root == 0, _CLOSER * side * scale, np.nextafter(root, aside))
            far, near = (flow.rates(0.0, y, p) / scale for y in (aside, closer))
            feasible = ~(flow.field.populations & (aside < 0)).any(axis=0)
            jumps = lies[switch] & feasible & (abs(near).max(axis=0) > _KEPT * abs(far).max(axis=0))
            climb = (side * far).sum(axis=0)
            found.jumps[jumps], found.repels[jumps & (climb > 0)], found.aside[:, jumps] = (
                True,
                True,
                aside[:, jumps],
            )
            inward &= ~jumps | (climb < 0)
    found.attracts[:] = found.jumps & inward
    return found

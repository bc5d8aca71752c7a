"""A look at each orbit every thousand steps or so, on the host, which keeps the step small.

It depends on the orbit's own history alone, never on its neighbours or on when a call returned.
"""

import dataclasses

import numpy as np

from ...engine.columns import contract
from ...engine.orbits import Status
from ...numerics.linear import fastest_rate
from .field import Rates
from .orbits import FlowOrbits

_SOONEST, LATEST_REVIEW = 1024, 8192  # steps between reviews. A review costs about as much as a hundred

# Rounding noise in a rate sets an absolute tolerance, where it would otherwise hold the steps back.
_NOISE_ULPS = 8
_BINDING_SHARE = 0.1  # of the tolerance, from which the noise counts
_CANCELLED = 1e9  # a rate within this many times its noise is a difference of much larger terms

# The choice of solver changes only the time taken.
_STABILITY_LIMIT = 1.5  # the step times the fastest rate, at which explicit steps are held back
_LIMIT_WITH_TANGENTS = 0.2  # they follow the tangents' fast decay, and so stay well short of it
_HYSTERESIS = 0.7  # of the limit, under which an orbit goes back to explicit steps
_SLOW = 0.02  # the relative change per step, under which accuracy is not what holds them back
_LIGHTLY_DAMPED = (
    0.1  # the damping ratio, and the least turn per step, of an oscillation that must be followed
)

_FROZEN_ULPS, _FROZEN_CHANGE = 1e3, 1e-4  # neither the clock nor the state has moved since the last review
_MANY_STEPS, _HOPELESS_STEPS = 1e6, 1e9  # a simulation that has taken the former, and still needs the latter


def next_review(orbits: FlowOrbits) -> np.ndarray:
    """The step count at which each orbit is next reviewed."""
    return orbits.reviewed[0] + np.clip(np.floor(orbits.reviewed[0] / 2), _SOONEST, LATEST_REVIEW)


def review(
    derivatives: Rates, orbits: FlowOrbits, atol: np.ndarray, switches_solver: bool, end: float | None
) -> FlowOrbits:
    """Choose each orbit's solver, allow for rounding noise, and end those that get nowhere.

    `atol` is the user's, and `end` is the last time of a simulation.
    """
    field, eps = derivatives.field, np.finfo(derivatives.backend.dtype).eps
    elapsed = orbits.t - orbits.reviewed[1]
    h = elapsed / (orbits.steps - orbits.reviewed[0])
    rates, jacobian = derivatives.linearise(orbits.t, orbits.y, orbits.p, orbits.sign)
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
    fastest = fastest_rate(np.moveaxis(jacobian, -1, 0))
    logged = orbits.sign != 0
    size = np.where(logged | field.space.angles, field.space.radians, np.maximum(abs(orbits.y), orbits.floor))

    memory = np.minimum(np.fmax(h, 1 / fastest), 1 / abs(contract("iis->is", jacobian)))
    noise = _NOISE_ULPS * eps * memory * contract("ijs,js->is", abs(jacobian), abs(orbits.y))
    binding = np.isfinite(noise) & (noise > _BINDING_SHARE * orbits.rtol * size)
    binding &= abs(rates) * memory < _CANCELLED * noise
    atol = np.maximum(np.where(logged, 0, atol), np.where(binding, noise, 0))

    motion = np.nan_to_num(abs(rates) / (size + atol / orbits.rtol))
    slow = h * np.where(logged, 0, motion).max(axis=0) < _SLOW
    stiff = _is_stiff(orbits, jacobian * h, h * fastest, slow) if switches_solver else orbits.stiff

    frozen = (elapsed <= _FROZEN_ULPS * eps * orbits.t) & (orbits.h * motion.max(axis=0) < _FROZEN_CHANGE)
    status = orbits.status.copy()
    status[frozen & ~binding.any(axis=0)] = Status.COLLAPSED
    if field.may_jump:  # the steps would be longer, but each meets a switch at once
        status[(h < _FROZEN_ULPS * eps * orbits.t) & (orbits.h > eps * orbits.t)] = Status.PILED_UP
    if end is not None:
        status[
            (orbits.steps > _MANY_STEPS) & (end - orbits.t > _HOPELESS_STEPS * h) & (status < Status.TRAPPED)
        ] = Status.TOO_SLOW
    reviewed = np.stack([orbits.steps, orbits.t])
    return dataclasses.replace(orbits, atol=atol, stiff=stiff, status=status, reviewed=reviewed)


def _is_stiff(orbits: FlowOrbits, jacobian: np.ndarray, fastest: np.ndarray, slow: np.ndarray) -> np.ndarray:
    """The Jacobian and its fastest rate are per mean step."""
    limit = _STABILITY_LIMIT if orbits.tangents is None else _LIMIT_WITH_TANGENTS
    limited = ~orbits.stiff & (fastest > limit) & slow
    if limited.any():
        # An implicit solver gains nothing where it would have to follow a lightly damped oscillation.
        modes = np.linalg.eigvals(np.moveaxis(np.nan_to_num(jacobian[..., limited]), -1, 0))
        rings = (abs(modes.imag) > _LIGHTLY_DAMPED) & (abs(modes.real) < _LIGHTLY_DAMPED * abs(modes.imag))
        limited[limited] = ~rings.any(axis=1)
    return limited | (orbits.stiff & (fastest > _HYSTERESIS * limit))

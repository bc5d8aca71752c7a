"""The coordinates of a branch of cycles, and the rates in them."""

from dataclasses import dataclass

import numpy as np

from ..study.study import Study


@dataclass(frozen=True, eq=False)
class CycleChart:
    """Populations are logarithms, which keeps deep troughs in view. Arrays are (point, state)."""

    study: Study
    # The absent populations stay at zero, and are no unknowns.
    present: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, study: Study, states: np.ndarray, unit: np.ndarray) -> "CycleChart":
        space, alive = study.space, (states != 0).any(axis=0)
        unit = np.where(space.populations[:, 0] & alive, states.max(axis=0), unit)
        return cls(
            study, alive | ~space.populations[:, 0], np.where(space.angles[:, 0], space.radians[:, 0], unit)
        )

    @property
    def logarithmic(self) -> np.ndarray:
        return self.study.space.populations[:, 0] & self.present

    def profile(self, states: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, np.log(states / self.unit), states / self.unit)[:, self.present]

    def states(self, profile: np.ndarray) -> np.ndarray:
        full = np.zeros((len(profile), len(self.unit)))
        full[:, self.present] = profile
        return self.unit * np.where(self.logarithmic, np.exp(full), full)

    def slopes(self, states: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, states, self.unit)

    def linearise(self, t: np.ndarray, states: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates of all the coordinates, the absent ones too, and their Jacobians (point, row, column)."""
        rates, jacobians = self.study.steady.linearise(
            t, states.T, np.repeat(p[:, None], len(states), axis=1)
        )
        slopes, index = self.slopes(states), np.arange(len(self.unit))
        rates = rates.T / slopes
        jacobians = np.moveaxis(jacobians, -1, 0) * slopes[:, None] / slopes[..., None]
        jacobians[:, index, index] -= rates * self.logarithmic
        return rates, jacobians

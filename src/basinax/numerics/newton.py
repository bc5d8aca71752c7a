"""The one Newton iteration on the host. Each problem brings its own correction."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..engine.columns import Columns

Guess = TypeVar("Guess", bound=Columns)


class Correction(NamedTuple, Generic[Guess]):
    guess: Guess  # the next one, or the answer
    converged: np.ndarray
    lost: np.ndarray  # where going on is of no use


def newton(
    guess: Guess, correct: Callable[[Guess, int], Correction[Guess]], iterations: int
) -> Correction[Guess]:
    """Correct each sample until it converges or is lost. `correct` also gets the number of the iteration.

    It sees only the samples that are still going, so none is affected by how long the others take.
    """
    places, stopped = np.arange(len(guess)), []
    converged, lost = np.zeros((2, len(guess)), bool)
    for iteration in range(iterations if len(guess) else 0):
        guess, converged[places], lost[places] = correct(guess, iteration)
        going = ~(converged | lost)[places]
        if not going.any():
            break
        if not going.all():
            stopped.append((places[~going], guess[~going]))
            places, guess = places[going], guess[going]
    return Correction(guess.reunited([*stopped, (places, guess)]), converged & ~lost, lost)

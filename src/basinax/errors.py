"""The one error that bad input raises, the checks that several modules share, and how our own faults are told."""

import contextlib
import difflib
import math
import numbers
import os
import traceback
import warnings
from collections.abc import Iterable, Iterator
from typing import Any


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause."""


class FaultWarning(RuntimeWarning):
    """A fault of Basinax's own has cost a part of the result, or some speed."""


def fault(error: Exception) -> str:
    """What to tell the user of an exception that we did not expect. The traceback is printed only on request."""
    cause = str(error).partition("\n")[0][:200]
    told = f"This is a fault in Basinax ({type(error).__name__}: {cause})."
    if os.environ.get("BASINAX_TRACEBACK"):
        traceback.print_exception(error)
        return f"{told} Please report it, with the traceback and your model."
    return (
        f"{told} Run it again with BASINAX_TRACEBACK=1 set, and please report the traceback with your model."
    )


@contextlib.contextmanager
def separately(part: str, notes: list[str]) -> Iterator[None]:
    """Run one part of a job, so that a fault in it loses no other part. The fault is added to `notes`."""
    try:
        yield
    except (InputError, OSError, MemoryError, Warning):
        raise
    except Exception as error:
        notes.append(f"{part} failed. {fault(error)}")
        warnings.warn(notes[-1], FaultWarning, stacklevel=3)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest right one."""
    known = list(known)
    folded = {option.casefold(): option for option in reversed(known)}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""
    listed = ", ".join(known[:24]) + (", ..." if len(known) > 24 else "")
    return InputError(
        f"Unknown {what} '{name}'.{hint} " + (f"Known: {listed}." if known else "There is none.")
    )


def finite(value: Any, what: str) -> float:
    try:
        if isinstance(value, str | bytes | bool) or getattr(value, "ndim", False):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a number, not {value!r}.") from None
    if not math.isfinite(number):
        raise InputError(f"{what} must be finite, not {number}.")
    return number


def positive(value: Any, what: str) -> float:
    number = finite(value, what)
    if number <= 0:
        raise InputError(f"{what} must be positive, not {number:g}.")
    return number


def whole(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < least:
        raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}.")
    return int(float(value))


def interval(value: Any, name: str) -> tuple[float, float]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"The range of '{name}' must be (low, high), not {value!r}.") from None
    low, high = finite(low, f"The low end of '{name}'"), finite(high, f"The high end of '{name}'")
    if low >= high:
        raise InputError(f"The range of '{name}' is empty: {low:g} is not below {high:g}.")
    return low, high

"""Checks of what users pass as options, so that every estimator refuses them in the same words."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from fastblp._errors import SpecificationError
from fastblp._types import Floats

#: Of draws of a bootstrap, replications and the like.
MOST_REPETITIONS = 1_000_000


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """The value as an ``int``, if it is a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or not least <= int(value) <= most:
        # A limit far above what anyone wants is named only to those who pass it.
        named = most < 10_000 or (isinstance(value, Integral) and int(value) > most)
        limits = f"from {least} to {most}" if named else f"of at least {least}"
        raise SpecificationError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: Any, *, zero: bool = False) -> None:
    """Refuse anything but a finite number above zero, or with ``zero`` at least zero."""
    if not (is_number(value) and 0 <= value < math.inf and (value or zero)):
        raise SpecificationError(f"{name} must be {'zero or ' * zero}a positive number, not {value!r}.")


def check_seed(seed: Any) -> None:
    """Refuse anything but a whole number, or None for fresh entropy."""
    if seed is not None:
        check_count("seed", seed, 0)


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (is_number(level) and 0 < level < 1):
        raise SpecificationError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def is_number(value: Any) -> bool:
    """Whether a value is one real number. True and False are not: as a parameter's value they are a slip."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, (float, int, Real)) and not isinstance(value, bool)  # the first two are quick to test


def check_option(name: str, value: Any, options: Any) -> None:
    """Check a string option against its ``Literal`` alias, so that hints and messages cannot drift apart."""
    allowed = options.__args__
    if not isinstance(value, str) or value not in allowed:
        raise SpecificationError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def finite_numbers(name: str, given: Any, example: str) -> tuple[float, ...]:
    listed = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else None
    if listed is None or not all(is_number(value) and math.isfinite(value) for value in listed):
        raise SpecificationError(f"{name} must be finite numbers, such as {example}, not {given!r}.")
    return tuple(map(float, listed))


def numbers(name: str, values: Any, *, positive: bool = True) -> Floats:
    """A number or a sequence of them, as a flat array."""
    try:
        array = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all() or (positive and (array <= 0).any()):
        raise SpecificationError(f"{name} must be one or more {'positive' if positive else 'finite'} numbers.")
    return array


def check_optional_number(value: Any, label: str, *, positive: bool = False) -> None:
    """Refuse anything but None or a finite number."""
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if value is not None and (not real or (positive and value <= 0)):
        raise SpecificationError(f"{label} must be a {'positive' if positive else 'finite'} number, not {value!r}.")

"""Checks of the numbers that users pass as options, so that every estimator refuses them in the same words."""

import math
from numbers import Integral
from typing import Any

from fastblp._errors import SpecificationError
from fastblp._names import is_number


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """The value as an ``int``, if it is a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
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

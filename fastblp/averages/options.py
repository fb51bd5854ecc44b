"""Checks of the numbers that users pass as options."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from fastblp._errors import SpecificationError
from fastblp._types import Floats

# Where in the range of prices the bias is reported, as in Shiller and Zhang's tables 4 and 5.
_POINTS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_number(name: str, value: Any, *, zero: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf or not (value or zero):
        raise SpecificationError(f"{name} must be {'zero or ' * zero}a positive number, not {value!r}.")


def numbers(name: str, values: Any, *, positive: bool = True) -> Floats:
    """A number or a sequence of them, as a flat array."""
    try:
        array = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all() or (positive and (array <= 0).any()):
        raise SpecificationError(f"{name} must be one or more {'positive' if positive else 'finite'} numbers.")
    return array


def bias_prices(prices: Any, within: bool, low: float, high: float) -> Floats:
    """The prices at which to report the pooled bias: the user's, or five points of a range."""
    if prices is None:
        return np.unique(low + _POINTS * (high - low))
    if within:
        raise SpecificationError("The bias within periods is taken at each period's own average price: omit prices.")
    return numbers("prices", prices)

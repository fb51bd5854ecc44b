"""Demand and supply for differentiated products, also where the prices that buyers paid are not observed."""

from fastblp._errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EconomyWarning,
    IdentificationWarning,
    SpecificationError,
)

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "EconomyWarning",
    "IdentificationWarning",
    "SpecificationError",
]

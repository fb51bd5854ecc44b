"""Instruments that the library computed, in place of the user's formula."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fastblp._errors import SpecificationError
from fastblp._types import Floats
from fastblp.data.products import Products


@dataclass(frozen=True, eq=False)
class Computed:
    """Each column makes one moment, summed over a product's groups. The rows are the table's, in its order.

    ``original`` is the user's argument, whose instruments stay in the model if they are ``kept``.
    """

    names: tuple[str, ...]
    matrix: Floats = field(repr=False, compare=False)
    original: str | Sequence[str] | None
    kept: bool
    #: What they were computed from. It stands for the matrix, whose last bits vary by machine, in stored files.
    source: str = field(repr=False)


Instruments = str | Sequence[str] | Computed | None


def original(instruments: Instruments) -> str | Sequence[str] | None:
    return instruments.original if isinstance(instruments, Computed) else instruments


def split(instruments: Instruments, products: Products) -> tuple[str | Sequence[str] | None, list[tuple[str, Floats]]]:
    """The formula, and the computed columns in the kernels' order."""
    if not isinstance(instruments, Computed):
        return instruments, []
    if len(instruments.matrix) != len(products):
        raise SpecificationError("The optimal instruments were computed for another table of products.")
    columns = list(zip(instruments.names, products.sort(instruments.matrix).T, strict=True))
    return instruments.original if instruments.kept else [], columns
